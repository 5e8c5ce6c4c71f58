"""The paper's baselines (section 5.1.1): UCB, exploration only, and a uniform sample."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spark_topk import checks
from spark_topk.bandit.descent import TreePlanner
from spark_topk.bandit.rows import Rows
from spark_topk.bandit.strategy import Planner, State, Strategy


@dataclass(frozen=True)
class Uniform(Strategy):
    """Score rows in random order, whatever their cluster."""

    def start(self, state: State) -> Planner:
        return _UniformPlanner(state)


class _UniformPlanner(Planner):
    def plan(self, size: int) -> Rows:
        return self.state.sampler.draw(self.uniform_counts(size))


@dataclass(frozen=True)
class Explore(Strategy):
    """Go to a random child in each layer of the tree."""

    def start(self, state: State) -> Planner:
        return _ExplorePlanner(state)


class _ExplorePlanner(TreePlanner):
    def choose(self, children: list[int]) -> int:
        return self.any_of(children)


@dataclass(frozen=True)
class UCB(Strategy):
    """Go to the child whose mean score has the highest upper confidence bound."""

    exploration: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("exploration", self.exploration)

    def start(self, state: State) -> Planner:
        return _UCBPlanner(state, self.exploration)


class _UCBPlanner(TreePlanner):
    def __init__(self, state: State, exploration: float) -> None:
        super().__init__(state)
        self._exploration = exploration
        self._sums, self._ranked, self._visits = np.zeros((3, self.tree.size))

    def choose(self, children: list[int]) -> int:
        reach = 2 * math.log(max(self._visits[children].sum(), 1))
        return self.best_of(children, [self._bound(child, reach) for child in children])

    def _bound(self, node: int, reach: float) -> float:
        if not self._visits[node]:
            return math.inf
        mean = self._sums[node] / max(self._ranked[node], 1)
        return float(mean + self._exploration * math.sqrt(reach / self._visits[node]))

    def pulled(self, path: list[int], rows: int, emptied: bool) -> None:
        self._visits[path] += rows

    def observe(self, rows: Rows, merits: np.ndarray) -> None:
        super().observe(rows, merits)
        ranked = ~np.isnan(merits)
        for node, values in self.by_node(rows[ranked], merits[ranked]).items():
            self._sums[node] += values.sum()
            self._ranked[node] += len(values)
