"""An index's rows in the executors' memory, laid out so that a round needs no shuffle."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from contextlib import suppress

from pyspark.sql import DataFrame

from spark_topk.index.layout import ROW
from spark_topk.index.manifest import Manifest
from spark_topk.session import cause_of, task_slots

PARTITION_BYTES = 128 * 2**20

log = logging.getLogger("spark_topk")
_by_build: defaultdict[str, list[DataFrame]] = defaultdict(list)


def hold(rows: DataFrame, manifest: Manifest) -> DataFrame | None:
    """`rows`, dealt at random among the task slots and cached. None if the session refuses."""
    slots = task_slots(rows.sparkSession)
    dealt = rows.repartition(
        slots * max(math.ceil(manifest.bytes / PARTITION_BYTES / slots), 1), ROW
    )
    try:
        dealt.cache()
    except Exception as error:  # Each platform refuses with an error of its own.
        log.warning("The session refused to cache, so the files will be read: %s", cause_of(error))
        return None
    _by_build[manifest.build].append(dealt)
    try:
        dealt.count()
    except BaseException:
        release(dealt, manifest.build)
        raise
    return dealt


def release(held: DataFrame, build: str) -> None:
    """Free what `hold` returned."""
    if held in _by_build[build]:
        _by_build[build].remove(held)
        held.unpersist()


def release_all(build: str) -> None:
    """Call this before deleting a build, or Spark would cache it again as a table without rows."""
    for held in _by_build.pop(build, []):
        with suppress(Exception):  # Its session may have ended.
            held.unpersist()
