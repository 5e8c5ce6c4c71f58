"""An index's rows in the executors' memory, laid out so that a round needs no shuffle."""

from __future__ import annotations

import logging
import math
from contextlib import suppress
from dataclasses import dataclass

from pyspark.sql import DataFrame

from spark_topk.index.layout import ROW
from spark_topk.index.manifest import Manifest
from spark_topk.session import cause_of, task_slots

PARTITION_BYTES = 128 * 2**20

log = logging.getLogger("spark_topk")
_held: set[Cache] = set()


@dataclass(frozen=True, eq=False)
class Cache:
    """The rows of a build, dealt at random among some partitions."""

    build: str
    rows: DataFrame
    partitions: int

    @classmethod
    def fill(cls, rows: DataFrame, manifest: Manifest) -> Cache | None:
        """Load `rows` now. None means that the session refuses."""
        slots = task_slots(rows.sparkSession)
        partitions = slots * (manifest.bytes // (PARTITION_BYTES * slots) + 1)
        try:
            cache = cls(manifest.build, rows.repartition(partitions, ROW).cache(), partitions)
        except Exception as error:  # Each platform refuses with an error of its own.
            log.warning("The session refused to cache, so files will be read: %s", cause_of(error))
            return None
        _held.add(cache)
        try:
            cache.rows.count()
        except BaseException:
            cache.release()
            raise
        return cache

    def unevenness(self, rows: int, slots: int) -> float:
        """As `Table.unevenness`. The cluster may have grown since the cache was filled."""
        if self.partitions < slots:
            return math.inf
        return math.sqrt(2 * math.log(slots) * slots / rows)

    def release(self) -> None:
        _held.discard(self)
        with suppress(Exception):  # Its session may have ended.
            self.rows.unpersist()


def release_all(build: str) -> None:
    """Call this before deleting a build, or Spark would cache it again as a table without rows."""
    for cache in list(_held):
        if cache.build == build:
            cache.release()
