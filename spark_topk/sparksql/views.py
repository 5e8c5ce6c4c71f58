"""Which temporary views stand for an index."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from spark_topk.errors import InvalidArgumentError, UnsupportedQueryError
from spark_topk.session import quoted

if TYPE_CHECKING:
    from spark_topk.api import Index

_lock = threading.Lock()
_registered: dict[str, list[Index]] = {}  # For each name, one index for each session.


def register(name: str, index: Index) -> None:
    if not isinstance(name, str) or not name:
        raise InvalidArgumentError(f"name must be the name of a view, not {name!r}.")
    index.df.createOrReplaceTempView(quoted(name))
    with _lock:
        known = _registered.get(name.lower(), [])
        others = [other for other in known if other.df.sparkSession is not index.df.sparkSession]
        _registered[name.lower()] = [index, *others]


def index_behind(spark: SparkSession, name: str) -> Index:
    """The index that view `name` shows. A view that has since been replaced has none."""
    for index in _registered.get(name.lower(), []):
        try:
            if spark.table(quoted(name)).sameSemantics(index.df):
                return index
        except PySparkException:  # The view is gone, or the index belongs to another session.
            continue
    raise UnsupportedQueryError(
        f"{name!r} is not a registered index in this session. Call index.register({name!r}) first."
    )
