"""Row references and compact vectors, read from the index for the strategies."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_topk.bandit.rows import Keep, Rows
from spark_topk.index.encoder import VECTOR_TYPE
from spark_topk.index.layout import CLUSTER, PLACE, VECTOR, cluster_sizes
from spark_topk.index.table import ID, Table, array_of, in_clusters


class SparkSource:
    """A `RowSource` of the rows that pass `where`. Only ids that it gives out are ever scored."""

    def __init__(self, table: Table, rows: DataFrame, *, filtered: bool) -> None:
        self.width = table.manifest.encoder.width
        self._table, self._rows, self._filtered = table, rows, filtered

    @cached_property
    def sizes(self) -> np.ndarray:
        if not self._filtered:
            return self._table.sizes
        return np.array(cluster_sizes(self._rows, len(self._table.sizes)), np.int64)

    @cached_property
    def everything(self) -> Rows:
        """All the rows, for a table that is known to be small enough."""
        # `toArrow` needs no Python workers, but cannot be interrupted during a slow filter.
        if self._filtered or not hasattr(type(self._rows), "toArrow"):
            rows = self._collect(self._rows, None)
        else:
            found = self._rows.select(ID, VECTOR).toArrow()
            rows = self._in_order(found[ID].to_numpy(), b"".join(found[VECTOR].to_numpy()))
        if not self._filtered and len(rows) != self._table.manifest.rows:
            raise self._table.damaged("its files do not hold the rows that the manifest lists")
        return rows

    def fetch(self, start: np.ndarray, stop: np.ndarray, keep: Keep | None = None) -> Rows:
        wanted = np.flatnonzero(start < stop)
        if not len(wanted):
            return Rows.none(self.width)
        place, cluster = F.col(PLACE), F.col(CLUSTER)
        # The overall range is what Parquet can skip to.
        overall = place.between(float(start[wanted].min()), float(stop[wanted].max()))
        low, high = (F.expr(array_of(ends, "double"))[cluster] for ends in (start, stop))
        rows = self._rows.where(in_clusters(wanted)).where(
            overall & (low <= place) & (place < high)
        )
        return self._collect(rows, keep)

    def _collect(self, rows: DataFrame, keep: Keep | None) -> Rows:
        width = self.width

        def pack(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in filter(len, batches):
                vectors = b"".join(batch[VECTOR].to_numpy(zero_copy_only=False))
                found = Rows(
                    batch[ID].to_numpy(), batch[CLUSTER].to_numpy(), _matrix(vectors, width)
                )
                found = found[keep(found)] if keep else found
                packed = {"ids": [found.ids.tobytes()], "vectors": [found.vectors.tobytes()]}
                yield pa.RecordBatch.from_pydict(packed)

        needed = rows.select(ID, CLUSTER, VECTOR)
        parts = needed.mapInArrow(pack, "ids binary, vectors binary").collect()
        ids = np.frombuffer(b"".join(part.ids for part in parts), np.int64)
        return self._in_order(ids, b"".join(part.vectors for part in parts))

    def _in_order(self, ids: np.ndarray, vectors: bytes) -> Rows:
        rows = Rows(ids, self._table.clusters_of(ids), _matrix(vectors, self.width))
        return rows[np.argsort(ids, kind="stable")]


def _matrix(data: bytes, width: int) -> np.ndarray:
    return np.frombuffer(data, VECTOR_TYPE).reshape(-1, width)
