"""The paper's algorithm: an epsilon-greedy bandit on histograms of each node's scores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_topk import checks
from spark_topk.bandit.descent import TreePlanner
from spark_topk.bandit.fallback import sampling_is_faster, tree_misleads
from spark_topk.bandit.heap import HUGE
from spark_topk.bandit.histogram import Histogram
from spark_topk.bandit.rows import Rows
from spark_topk.bandit.strategy import State, Strategy
from spark_topk.bandit.tree import Tree
from spark_topk.errors import InvalidArgumentError


@dataclass(frozen=True, kw_only=True)
class EpsilonGreedy(Strategy):
    """The bandit of Chang and Nargesian. The switches are for ablations.

    index.top_k(score, 250, strategy=EpsilonGreedy(bins=16, tree_fallback=False))
    """

    bins: int = 8
    alpha: float = 0.1
    beta: float = 1.1
    fallback_after: float = 0.3
    fallback_every: float = 0.01
    use_tree: bool = True
    extend_range: bool = True
    extend_lowest_bin: bool = True
    subtract_empty: bool = True
    tree_fallback: bool = True
    clustering_fallback: bool = True
    explore_first: bool = True

    def __post_init__(self) -> None:
        checks.whole("bins", self.bins, 3, 10_000)
        checks.positive("alpha", self.alpha)
        checks.positive("fallback_after", self.fallback_after, 1)
        checks.positive("fallback_every", self.fallback_every, 1)
        if checks.positive("beta", self.beta) < 1:
            raise InvalidArgumentError(f"beta must be at least 1, not {self.beta!r}.")

    def start(self, state: State) -> EpsilonGreedyPlanner:
        return EpsilonGreedyPlanner(state, self)


class _Scale:
    """Maps merits to the paper's non-negative scores: the first ones seen span 0 to 1."""

    def __init__(self) -> None:
        self._origin = self._unit = self._top = 0.0

    def fit(self, merits: np.ndarray) -> None:
        finite = merits[np.abs(merits) < HUGE]
        if len(finite):
            if not self._unit:
                self._origin = self._top = finite.min()
                self._unit = finite.max() - finite.min() or abs(self._origin) or 1.0
            self._top = max(self._top, finite.max())

    def __call__(self, merits: np.ndarray) -> np.ndarray:
        unit = self._unit or 1.0
        within = np.clip(np.nan_to_num(merits, nan=-HUGE), self._origin, self._top + unit)
        return np.asarray(np.minimum(within - self._origin, HUGE * unit) / unit)


class EpsilonGreedyPlanner(TreePlanner):
    def __init__(self, state: State, options: EpsilonGreedy) -> None:
        super().__init__(state)
        self.options = options
        self.histograms = [Histogram.empty(options.bins, options.alpha)] * self.tree.size
        self.sampling_uniformly = False
        self._scale = _Scale()
        self._threshold = 0.0
        self._next_check = options.fallback_after
        self._planning = self.histograms
        self._gains: dict[int, float] = {}
        self._planned = 0
        if not options.use_tree:
            self.tree.flatten()

    def counts(self, size: int) -> np.ndarray:
        if self.sampling_uniformly:
            return self.uniform_counts(size)
        self._planning, self._gains = list(self.histograms), {}
        self._planned = len(self.state.sampler.scored)
        return super().counts(size)

    def pull(self, tree: Tree) -> int:
        if self.state.rng.random() < self._epsilon():
            return self.any_of(tree.leaves())
        return super().pull(tree)

    def choose(self, children: list[int]) -> int:
        return self.best_of(children, [self._gain(child) for child in children])

    def _epsilon(self) -> float:
        budget = self.state.budget
        if not len(self.state.sampler.scored):
            return 1.0  # A whole round is planned before its first score is known.
        if budget is None or not self.options.explore_first:
            return float(self.pulls ** (-1 / 3))
        # Section 7.2: as much exploring as t^(-1/3) adds up to over the budget, all at the start.
        return float(self._planned < 1.5 * budget ** (2 / 3))

    def _gain(self, node: int) -> float:
        if node not in self._gains:
            self._gains[node] = self._planning[node].gain(self._threshold)
        return self._gains[node]

    def pulled(self, path: list[int], rows: int, emptied: bool) -> None:
        self._planned += rows
        if emptied:
            self._subtract(self._planning, path)
            for node in path:
                self._gains.pop(node, None)

    def _subtract(self, histograms: list[Histogram], path: list[int]) -> None:
        """An empty cluster's scores no longer say what its ancestors have to offer."""
        if self.options.subtract_empty:
            for node in path[1:]:
                histograms[node] = histograms[node].subtract(histograms[path[0]])

    def observe(self, rows: Rows, merits: np.ndarray) -> None:
        super().observe(rows, merits)
        self._scale.fit(merits)
        self._threshold = float(self._scale(np.array(self.state.heap.threshold)))
        for node, values in self.by_node(rows, self._scale(merits)).items():
            histogram = self.histograms[node]
            if self.options.extend_range:
                histogram = histogram.extend_range(values.max(), self.options.beta)
            if self.options.extend_lowest_bin:
                histogram = histogram.extend_lowest_bin(self._threshold)
            self.histograms[node] = histogram.add(values)
        remaining = self.state.sampler.remaining
        for leaf in self.tree.leaves():
            if not remaining[leaf]:
                self._subtract(self.histograms, self.tree.path(leaf))
                self.tree.drop(leaf)
        if remaining.any():
            self._check_fallbacks(remaining)

    def _check_fallbacks(self, remaining: np.ndarray) -> None:
        state = self.state
        done = 1 - remaining.sum() / state.sampler.source.sizes.sum()
        if done < self._next_check:
            return
        self._next_check = done + self.options.fallback_every
        gains = np.array([histogram.gain(self._threshold) for histogram in self.histograms])
        if self.options.tree_fallback and tree_misleads(self.tree, gains.item):
            self.tree.flatten()
        if self.options.clustering_fallback and sampling_is_faster(
            gains[: self.tree.clusters], remaining, state.scoring_seconds, state.planning_seconds
        ):
            self.sampling_uniformly = True
