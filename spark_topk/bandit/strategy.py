"""What every strategy is given, and the moves it must offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from spark_topk.bandit.examples import Examples
from spark_topk.bandit.heap import TopK
from spark_topk.bandit.recall import missing_by_cluster
from spark_topk.bandit.rows import Rows
from spark_topk.bandit.sampler import Sampler
from spark_topk.bandit.tree import Merges


@dataclass
class State:
    """All that a search knows. The search keeps it up to date and strategies read it."""

    sampler: Sampler
    merges: Merges
    heap: TopK
    rng: np.random.Generator
    examples: Examples
    earlier: Examples | None = None
    budget: int | None = None
    scoring_seconds: float = 0.0
    planning_seconds: float = 0.0


class Planner(ABC):
    """One strategy at work on one search."""

    def __init__(self, state: State) -> None:
        self.state = state
        self._hit_clusters = np.empty(0, int)
        self._hit_merits = np.empty(0)

    @abstractmethod
    def plan(self, size: int) -> Rows:
        """Choose up to `size` unscored rows."""

    def plan_probe(self, size: int) -> Rows:
        """As `plan`, for a round that mainly times the scorer: it is not worth a costly choice."""
        return self.plan(size)

    def observe(self, rows: Rows, merits: np.ndarray) -> None:
        """Learn from a round that `state` already reflects. NaN is a score that never ranks."""
        clusters, merits = np.r_[self._hit_clusters, rows.clusters], np.r_[self._hit_merits, merits]
        ahead = merits > self.state.heap.threshold
        self._hit_clusters, self._hit_merits = clusters[ahead], merits[ahead]

    def hits(self) -> np.ndarray:
        """How many scored rows of each cluster beat the k-th best."""
        return np.bincount(self._hit_clusters, minlength=len(self.state.sampler.seen))

    def missing(self) -> float:
        """Estimate how many unscored rows beat the k-th best."""
        sampler = self.state.sampler
        return missing_by_cluster(self.hits(), sampler.seen, sampler.remaining)

    def uniform_counts(self, size: int) -> np.ndarray:
        """How many rows of each cluster a uniform sample of the unscored rows holds."""
        ends = self.state.sampler.remaining.cumsum()
        picks = self.state.rng.choice(ends[-1], min(size, ends[-1]), replace=False)
        return np.bincount(np.searchsorted(ends, picks, side="right"), minlength=len(ends))


class Strategy(ABC):
    """The parameters of a way to choose rows. One object can serve any number of searches."""

    @abstractmethod
    def start(self, state: State) -> Planner:
        """Begin a search."""
