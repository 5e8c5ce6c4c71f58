"""`build_index`, `load_index` and `Index`: the way in."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame, SparkSession
from tqdm import tqdm

from spark_topk import checks, storage
from spark_topk.bandit.examples import Examples
from spark_topk.bandit.guided import Guided
from spark_topk.bandit.heap import TopK
from spark_topk.bandit.pool import POOL_ROWS
from spark_topk.bandit.rows import MemorySource, RowSource
from spark_topk.bandit.search import Search, strategy_of
from spark_topk.bandit.stopping import Limits
from spark_topk.bandit.strategy import Strategy
from spark_topk.errors import InvalidArgumentError
from spark_topk.index import build
from spark_topk.index.manifest import FORMAT_VERSION, Manifest
from spark_topk.index.table import Table
from spark_topk.query import display
from spark_topk.query.checkpoint import Checkpoint
from spark_topk.query.interrupts import cancel_on_interrupt
from spark_topk.query.query import Query
from spark_topk.query.result import Result
from spark_topk.query.run import Run
from spark_topk.query.source import SparkSource
from spark_topk.session import column, task_slots
from spark_topk.sparksql import views

Path = str | os.PathLike[str]


def build_index(
    df: DataFrame,
    path: Path,
    *,
    features: Sequence[str] | None = None,
    clusters: int | None = None,
    seed: int = 0,
    mode: str = "error",
) -> Index:
    """Store `df` at `path`, clustered on `features`, ready for any scorer.

    By default the features are all usable columns but the key-like ones, and the number of
    clusters follows from the row count. `mode="overwrite"` replaces an index, and nothing else.

        index = build_index(listings, "indexes/listings", features=["mileage", "make"])
    """
    path = storage.checked_path("path", path)
    manifest = build.build(df, path, features, clusters, seed, mode)
    return Index(Table(df.sparkSession, path, manifest))


def load_index(spark: SparkSession, path: Path) -> Index:
    """Open the index at `path` as it now stands, after checking that its files are all there.

    index = load_index(spark, "indexes/listings")
    """
    if not hasattr(spark, "createDataFrame"):
        raise InvalidArgumentError(f"spark must be a SparkSession, not {type(spark).__name__}.")
    path = storage.checked_path("path", path)
    table = Table(spark, path, Manifest.read(spark, path))
    table.check_files()
    return Index(table)


class Index:
    """A table that answers top-k queries. It comes from `build_index` or `load_index`."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._unfiltered = SparkSource(table, table.rows, filtered=False)

    @property
    def path(self) -> str:
        return self._table.path

    @property
    def rows(self) -> int:
        return self._table.manifest.rows

    @property
    def clusters(self) -> int:
        return len(self._table.sizes)

    @property
    def features(self) -> list[str]:
        """The columns that the vectors are made from."""
        used = {feature.name for feature in self._table.manifest.encoder.features}
        return [name for name in self._table.schema.names if name in used]

    @cached_property
    def df(self) -> DataFrame:
        """The indexed table, with its own columns only."""
        return self._table.rows.select(*map(column, self._table.schema.names))

    def top_k(
        self,
        score: Column | str,
        k: int,
        *,
        max_rows: int | None = None,
        max_seconds: float | None = None,
        target_recall: float | None = None,
        where: Column | str | None = None,
        ascending: bool = False,
        strategy: str | Strategy = "guided",
        seed: int = 0,
        score_col: str = "score",
        warm_start: Result | None = None,
        checkpoint: Path | None = None,
        verify_checkpoint: bool = True,
    ) -> Result:
        """Find the `k` rows with the highest `score`, while scoring few of them.

        The search ends at the first of the limits given. With none, `target_recall` is 0.95;
        `target_recall=1.0` asks for the exact answer. Rows that fail `where` are never scored.
        An earlier `warm_start` result steers the first rounds. With a `checkpoint` folder, the
        same call takes up where a killed one left off. An interrupt returns the best so far.

            result = index.top_k(valuation("mileage", "make"), k=250, where="year > 2015")
        """
        results = self.search(
            score,
            k,
            max_rows=max_rows,
            max_seconds=max_seconds,
            target_recall=target_recall,
            where=where,
            ascending=ascending,
            strategy=strategy,
            seed=seed,
            score_col=score_col,
            warm_start=warm_start,
            checkpoint=checkpoint,
            verify_checkpoint=verify_checkpoint,
        )
        return deque(results, maxlen=1)[0]

    def search(
        self,
        score: Column | str,
        k: int,
        *,
        max_rows: int | None = None,
        max_seconds: float | None = None,
        target_recall: float | None = None,
        where: Column | str | None = None,
        ascending: bool = False,
        strategy: str | Strategy = "guided",
        seed: int = 0,
        score_col: str = "score",
        warm_start: Result | None = None,
        checkpoint: Path | None = None,
        verify_checkpoint: bool = True,
    ) -> Iterator[Result]:
        """As `top_k`, but yield a Result after every round. Break when satisfied.

        for progress in index.search(valuation("mileage", "make"), k=250):
            print(progress.rows_scored, progress.sum_top_k)
        """
        started, table = time.perf_counter(), self._table
        limits = Limits.checked(max_rows, max_seconds, target_recall)
        strategy, seed = strategy_of(strategy), checks.whole("seed", seed, 0, checks.MAX_SEED)
        query = Query.checked(table, score, where, k, ascending, score_col)
        earlier = None if warm_start is None else self._lessons(warm_start, strategy)
        folder = None if checkpoint is None else storage.checked_path("checkpoint", checkpoint)

        with cancel_on_interrupt(table.spark), table.reading():
            source = self._source(query, getattr(strategy, "pool_rows", POOL_ROWS), seed)
            heap = TopK(query.k, query.ascending)
            search = Search(source, table.manifest.merges, heap, strategy, seed, earlier)
            run = Run(query, search, task_slots(table.spark))
            if folder:
                run.attach(Checkpoint(folder, query), verify_checkpoint)
        return run.results(limits, started)

    def append(self, df: DataFrame) -> Index:
        """Add rows to the existing clusters, all or none, and return the grown index.

        This object, like any other that is open, goes on seeing the rows that it had.

            index = index.append(new_listings)
        """
        build.append(df, self.path, self._table.manifest)
        return load_index(self._table.spark, self.path)

    def cache(self) -> Index:
        """Load the rows into the executors' memory now, for quicker rounds. Returns this index.

        It pays most for wide columns such as images. If the session refuses, that is only logged.

            index = load_index(spark, "indexes/photos").cache()
        """
        with cancel_on_interrupt(self._table.spark), self._table.reading():
            self._table.cache()
        return self

    def unpersist(self) -> Index:
        """Free the memory that `cache` took. Returns this index, which reads its files again."""
        self._table.unpersist()
        return self

    def register(self, name: str) -> None:
        """Make the table a temporary view, which `spark_topk.sql` can search.

        index.register("listings")
        """
        views.register(name, self)

    def _source(self, query: Query, pool_rows: int, seed: int) -> RowSource:
        """A table that fits the pool has its vectors read once, and kept for later queries."""
        source = self._unfiltered
        if query.where:
            source = SparkSource(self._table, query.eligible, filtered=True)
        if self.rows <= pool_rows or source.sizes.sum() <= pool_rows:
            return MemorySource(source.everything, self.clusters, seed)
        return source

    def _lessons(self, earlier: Any, strategy: Strategy) -> Examples | None:
        if not isinstance(earlier, Result):
            problem = f"must be a Result, not {type(earlier).__name__}"
        elif earlier._run.query.table.manifest.build != self._table.manifest.build:
            problem = "is a result from another index. Leave it out"
        elif not isinstance(strategy, Guided):
            problem = "only steers strategy='guided'. Leave out one or the other"
        else:
            examples = earlier._run.search.state.examples
            return examples if np.isfinite(examples.merits).any() else None
        raise InvalidArgumentError(f"warm_start {problem}.")

    def __repr__(self) -> str:
        return display.as_text("Index", self._facts())

    def _repr_html_(self) -> str:
        return display.as_html("Index", self._facts())

    def _facts(self) -> dict[str, str]:
        manifest, sizes = self._table.manifest, self._table.sizes
        return {
            "path": self.path,
            "rows": f"{self.rows:,}",
            "clusters": f"{self.clusters:,}, of {sizes.min():,} to {sizes.max():,} rows",
            "features": ", ".join(self.features) or "none",
            "columns": ", ".join(self._table.schema.names),
            "size": tqdm.format_sizeof(manifest.bytes, "B"),
            "appends": f"{len(manifest.segments) - 1}",
            "format version": f"{FORMAT_VERSION}",
        }
