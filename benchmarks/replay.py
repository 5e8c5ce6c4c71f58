"""One search over stored scores, without Spark."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.workloads import SYNTHETIC, Workload, scored
from spark_topk.bandit.examples import Examples
from spark_topk.bandit.heap import TopK
from spark_topk.bandit.rows import MemorySource, Rows
from spark_topk.bandit.schedule import run_rounds
from spark_topk.bandit.search import Search, strategy_of
from spark_topk.bandit.stopping import Limits
from spark_topk.bandit.strategy import Strategy
from spark_topk.bandit.tree import Merges, dendrogram
from spark_topk.index.in_memory import index_in_memory
from spark_topk.index.raw import Kind


def _kind(column: pd.Series) -> Kind:
    if pd.api.types.is_numeric_dtype(column):
        return "number"
    return "array" if isinstance(column.iloc[0], np.ndarray) else "category"


@cache
def index_of(table: str, seed: int, clusters: int | None) -> tuple[Rows, Merges]:
    features = scored(table)[0]
    if table == SYNTHETIC.table:  # Its clusters are given, and their means are all that is known.
        rows = Rows(
            np.arange(len(features)), features.cluster.to_numpy(), features[["mean"]].to_numpy()
        )
        return rows, dendrogram(features.groupby("cluster").first().to_numpy())
    columns = {name: (_kind(column), column) for name, column in features.items()}
    return index_in_memory(columns, len(features), seed, clusters)


@dataclass(frozen=True)
class Replay:
    """The scores in the order in which a search asked for them."""

    calls: np.ndarray
    table: np.ndarray
    k: int
    estimates: list[tuple[int, float]]
    examples: Examples | None = None

    @property
    def share(self) -> float:
        return len(self.calls) / len(self.table)

    @property
    def precisions(self) -> np.ndarray:
        """After each call. A row is right if it scores at least the true k-th score."""
        right = self.calls >= np.partition(self.table, -self.k)[-self.k]
        return np.minimum(right.cumsum() / self.k, 1)

    def share_to(self, precision: float) -> float:
        return (np.searchsorted(self.precisions, precision - 1e-9) + 1) / len(self.table)

    def sum_ratio(self, calls: int) -> float:
        """The sum of the top k after so many calls, over the true one."""
        return np.sort(self.calls[:calls])[-self.k :].sum() / np.sort(self.table)[-self.k :].sum()


def replay(
    workload: Workload,
    seed: int,
    limits: Limits,
    *,
    strategy: str | Strategy = "guided",
    k: int | None = None,
    clusters: int | None = None,
    scores: np.ndarray | None = None,
    earlier: Examples | None = None,
    until: float = np.inf,
) -> Replay:
    """Search until `limits` end it, or the true precision reaches `until`."""
    rows, merges = index_of(workload.table, seed, clusters)
    table, k = workload.scores if scores is None else scores, k or workload.k
    source = MemorySource(rows, len(merges) + 1, seed)
    search = Search(source, merges, TopK(k), strategy_of(strategy), seed, earlier)
    calls: list[np.ndarray] = []
    estimates: list[tuple[int, float]] = []

    def score(ids: np.ndarray) -> list[float]:
        calls.append(table[ids])
        # The paper's fallback weighs planning against a scorer that takes 2 ms a row.
        search.state.scoring_seconds += 0.002 * len(ids)
        return calls[-1].tolist()

    for recall in run_rounds(search, score, limits):
        estimates.append((search.rows_scored, recall))
        result = Replay(np.concatenate(calls), table, k, estimates, search.state.examples)
        if result.precisions[-1] >= until:
            break
    return result
