"""One search in progress: plan a round, observe its scores, and know the best so far."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from spark_topk import checks
from spark_topk.bandit.baselines import UCB, Explore, Uniform
from spark_topk.bandit.epsilon_greedy import EpsilonGreedy
from spark_topk.bandit.examples import Examples
from spark_topk.bandit.guided import Guided
from spark_topk.bandit.heap import Score, TopK
from spark_topk.bandit.rows import Rows, RowSource
from spark_topk.bandit.sampler import Sampler
from spark_topk.bandit.strategy import State, Strategy
from spark_topk.bandit.threads import one_blas_thread
from spark_topk.bandit.tree import Merges

STRATEGIES: dict[str, Strategy] = {
    "guided": Guided(),
    "epsilon_greedy": EpsilonGreedy(),
    "ucb": UCB(),
    "explore": Explore(),
    "uniform": Uniform(),
}


def strategy_of(choice: str | Strategy) -> Strategy:
    """The strategy that a name or an object stands for."""
    if isinstance(choice, Strategy):
        return choice
    return STRATEGIES[checks.one_of("strategy", choice, STRATEGIES)]


class Search:
    """The same code serves the driver, the SQL table function and the benchmarks.

    rows = search.plan(500)
    search.observe(rows, score(rows.ids))
    """

    def __init__(
        self,
        source: RowSource,
        merges: Merges,
        heap: TopK,
        strategy: Strategy,
        seed: int,
        earlier: Examples | None = None,
    ) -> None:
        rng = np.random.default_rng(seed)
        examples = Examples(Rows.none(source.width), np.empty(0))
        self.state = State(Sampler(source, rng), merges, heap, rng, examples, earlier)
        self.heap = heap
        self.eligible = int(source.sizes.sum())
        self.rows_scored = 0
        self.rows_unranked = 0
        self.exact = not self.eligible
        with self._planning():
            self.planner = strategy.start(self.state)

    @property
    def remaining(self) -> int:
        return self.eligible - self.rows_scored

    def plan(self, size: int, *, probe: bool = False) -> Rows:
        """Up to `size` rows to score next. Until they are observed, nothing is used up."""
        rows = Rows.none(self.state.sampler.source.width)
        with self._planning():
            while not len(rows) and self.state.sampler.remaining.any():
                rows = self.planner.plan_probe(size) if probe else self.planner.plan(size)
        self.exact = not len(rows)
        return rows

    def observe(self, rows: Rows, scores: Sequence[Score | None], seconds: float = 0.0) -> None:
        """Take in the scores of `rows`, which took `seconds` to compute."""
        state, merits = self.state, self.heap.merits(scores)
        self.heap.offer(rows.ids, scores)
        self.rows_scored += len(rows)
        self.rows_unranked += int(np.isnan(merits).sum())
        self.exact = self.rows_scored >= self.eligible
        state.sampler.mark(rows)
        state.scoring_seconds += seconds
        with self._planning():
            state.examples = state.examples.add(rows, merits)
            self.planner.observe(rows, merits)

    def finish(self, ids: np.ndarray, scores: Sequence[Score | None], unranked: int) -> None:
        """Take in the winners of a scan that scored all the remaining rows."""
        self.heap.offer(ids, scores)
        self.rows_scored = self.eligible
        self.rows_unranked += unranked
        self.exact = True

    def estimate_recall(self) -> float:
        """The share of the true top k that the heap is thought to hold. Only exact gives 1."""
        if self.exact:
            return 1.0
        with self._planning():
            return min(len(self.heap) / max(len(self.heap) + self.planner.missing(), 1), 0.999)

    @contextmanager
    def _planning(self) -> Iterator[None]:
        started = time.perf_counter()
        with one_blas_thread():
            yield
        self.state.planning_seconds += time.perf_counter() - started
