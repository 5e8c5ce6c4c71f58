"""The stored rows of an index, and quick ways to pick some of them by id."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_topk import storage
from spark_topk.errors import CorruptIndexError
from spark_topk.index import layout
from spark_topk.index.cache import Cache
from spark_topk.index.layout import CLUSTER, PLACE, ROW, SEGMENT, VECTOR
from spark_topk.index.manifest import Manifest
from spark_topk.session import cause_of

ID, POSITION = "_topk_id", "_topk_position"
_STORED = [
    T.StructField(ROW, T.LongType()),
    T.StructField(PLACE, T.DoubleType()),
    T.StructField(VECTOR, T.BinaryType()),
    T.StructField(SEGMENT, T.StringType()),
    T.StructField(CLUSTER, T.IntegerType()),
]
OWN_COLUMNS = (ID, *(field.name for field in _STORED))
MAX_BITMAP_ROWS = 2_000_000
BYTES_PER_SKIP = 200_000  # Planning to skip to one row takes about as long as reading this.
MAX_SKIPPED_TO = 3_000
PARQUET_IN_LIMIT = 10


class Table:
    """Ids run from 0 through the segments in turn, and within a segment through its clusters."""

    def __init__(self, spark: SparkSession, path: str, manifest: Manifest) -> None:
        self.spark, self.path, self.manifest = spark, path, manifest
        self.schema = T.StructType.fromJson(manifest.schema)
        counts = np.array([segment.sizes for segment in manifest.segments], np.int64)
        self.sizes = counts.sum(axis=0)
        self._starts = counts.cumsum() - counts.ravel()
        self._cache: Cache | None = None

    def check_files(self) -> None:
        """Raise unless the data files are just those that were written."""
        found = layout.segment_files(self.spark, self.path, self.manifest.build)
        for segment in self.manifest.segments:
            there = found.get(segment.id, {})
            for name in segment.files | there:
                if there.get(name) != segment.files.get(name):
                    fault = (
                        "is missing or empty" if name not in there else "is not as it was written"
                    )
                    raise self.damaged(f"data file {name} {fault}")

    def damaged(self, fault: str) -> CorruptIndexError:
        return CorruptIndexError(
            f"The index at {self.path!r} is damaged or has been overwritten: {fault}. "
            "Load it again, restore it from a copy, or rebuild it with mode='overwrite'."
        )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """If a job fails because of the index's files, say so."""
        try:
            yield
        except Exception as error:
            signs = (
                "FAILED_READ_FILE",
                "ChecksumException",
                "org.apache.parquet",
                "FileNotFoundException",
            )
            if layout.DATA in str(error) and any(sign in str(error) for sign in signs):
                self.check_files()
                raise self.damaged(cause_of(error)) from error
            raise

    @cached_property
    def rows(self) -> DataFrame:
        """The user's columns, the index's own, and ID. Its files are listed once."""
        manifest, segments = self.manifest, self.manifest.segments
        schema = T.StructType([*self.schema, *_STORED])
        folders = [
            storage.literal(layout.segment_folder(self.path, manifest.build, segment.id))
            for segment in segments
            if segment.files
        ]
        if folders:
            base = layout.build_folder(self.path, manifest.build)
            reader = self.spark.read.schema(schema).options(basePath=base, **storage.STRICT)
            stored = reader.parquet(*folders)
        else:
            stored = self.spark.createDataFrame([], schema)
        part = F.col(CLUSTER)
        if len(segments) > 1:
            names = F.split(F.lit(",".join(segment.id for segment in segments)), ",")
            number = F.call_function("array_position", names, F.col(SEGMENT)).cast("int") - 1
            part += number * len(self.sizes)
        start = F.expr(array_of(self._starts, "long"))[part]
        return stored.withColumn(ID, start + F.col(ROW).bitwiseAND(2**32 - 1))

    def cache(self) -> None:
        """Let `pick` read from memory."""
        self._cache = Cache.fill(self.rows, self.manifest)

    def unpersist(self) -> None:
        if self._cache:
            self._cache.release()
        self._cache = None

    def clusters_of(self, ids: np.ndarray) -> np.ndarray:
        return self._parts_of(ids).astype(np.int32) % len(self.sizes)

    def _parts_of(self, ids: np.ndarray) -> np.ndarray:
        return np.asarray(np.searchsorted(self._starts, ids, side="right") - 1)

    def pick(self, ids: np.ndarray, for_expression: str | None = None) -> DataFrame:
        """The rows with these ids. Only the files of their clusters are opened.

        If just one expression is to be computed from them, its text tells which columns are read.
        """
        clusters = self.clusters_of(ids)
        narrowed = [in_clusters(np.unique(clusters))]
        if self._cache:
            return self._match(self._cache.rows, ids, *narrowed, wanted=True)
        if self._worth_skipping(clusters, for_expression):
            stored_ids = (clusters.astype(np.int64) << 32) + ids - self._starts[self._parts_of(ids)]
            # The lambda turns off whole-stage code generation, which this filter would overflow.
            interpreted = f"exists(array({ROW}), stored -> stored >= 0)"
            narrowed += [_skip_to(np.sort(stored_ids).tolist()), interpreted]
        return self._match(self.rows, ids, *narrowed, wanted=True)

    def _worth_skipping(self, clusters: np.ndarray, expression: str | None) -> bool:
        heavy = {name for segment in self.manifest.segments for name in segment.heavy_columns}
        read = any(expression is None or name.lower() in expression.lower() for name in heavy)
        share = self.sizes[np.unique(clusters)].sum() / max(self.manifest.rows, 1)
        saves = share * self.manifest.bytes > BYTES_PER_SKIP * len(clusters)
        return bool(read and saves and len(clusters) <= MAX_SKIPPED_TO)

    def unevenness(self, clusters: np.ndarray, slots: int) -> float:
        """About how far the busiest slot exceeds the mean, if rows are scored where they are read.

        `clusters` has the cluster of each row. Infinity means that some slots could get nothing.
        """
        if self._cache:
            return self._cache.unevenness(len(clusters), slots)
        counts = np.bincount(clusters)
        if np.count_nonzero(counts) < 2 * slots:
            return math.inf
        return float(min(counts.max() * slots / len(clusters), 1))

    def without(self, rows: DataFrame, ids: np.ndarray) -> DataFrame:
        """Those of `rows` that have none of these ids."""
        return self._match(rows, ids, wanted=False)

    def _match(self, rows: DataFrame, ids: np.ndarray, *filters: str, wanted: bool) -> DataFrame:
        """The ids travel as one value: parsing a list of them would outlast the job."""
        if self.manifest.rows > MAX_BITMAP_ROWS:
            narrowed = rows.where(" AND ".join(filters)) if filters else rows
            return narrowed.join(self.listed(ids), ID, "semi" if wanted else "anti")
        marked = np.zeros((self.manifest.rows // 64 + 1) * 64, bool)
        marked[ids] = True
        words = array_of(np.packbits(marked, bitorder="little").view("<i8"), "long")
        # From =, Spark would infer a null check, for which Parquet reads each file's page index.
        bit = f"getbit({words}[int(shiftright({ID}, 6))], int({ID} & 63)) <=> {int(wanted)}"
        return rows.where(" AND ".join([*filters, bit]))

    def listed(self, ids: np.ndarray) -> DataFrame:
        """A small table to join with: each ID, and its POSITION in `ids`."""
        text = self.spark.createDataFrame([(f"[{_joined(ids.tolist())}]",)], "ids string")
        exploded = f"posexplode(from_json(ids, 'array<long>')) AS ({POSITION}, {ID})"
        return F.broadcast(text.coalesce(1).selectExpr(exploded))


def in_clusters(clusters: np.ndarray) -> str:
    """A filter that Spark answers from folder names."""
    return f"{CLUSTER} IN ({_joined(clusters.tolist())})" if len(clusters) else "false"


def array_of(values: np.ndarray, element: str) -> str:
    """SQL for a constant array of numbers, which Spark parses as one token however long it is."""
    return f"CAST(split('{_joined(values.tolist())}', ',') AS array<{element}>)"


def _joined(values: Iterable[object]) -> str:
    return ",".join(map(str, values))


def _skip_to(stored_ids: Sequence[int]) -> str:
    """A filter that lets Parquet skip pages. For a longer IN list it only checks the range."""
    if len(stored_ids) <= PARQUET_IN_LIMIT:
        return f"{ROW} IN ({_joined(f'{stored}L' for stored in stored_ids)})"
    middle = len(stored_ids) // 2
    return f"({_skip_to(stored_ids[:middle])} OR {_skip_to(stored_ids[middle:])})"
