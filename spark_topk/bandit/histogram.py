"""The paper's sketch of a cluster's scores, and its upkeep (sections 3.2.1 and 3.2.4)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts between increasing edges. Values are taken to be uniform within a bin."""

    edges: np.ndarray
    counts: np.ndarray

    @classmethod
    def empty(cls, bins: int, alpha: float) -> Histogram:
        return cls(np.linspace(0, alpha, bins + 1), np.zeros(bins))

    @property
    def mass(self) -> float:
        return float(self.counts.sum())

    def gain(self, threshold: float) -> float:
        """The mean excess of a value over `threshold`: the paper's expected marginal gain."""
        if not self.mass:
            return 0.0
        low, high = self.edges[:-1], self.edges[1:]
        start = np.clip(threshold, low, high)
        excess = (high - start) / (high - low) * ((start + high) / 2 - threshold)
        return float(excess @ self.counts) / self.mass

    def add(self, values: np.ndarray) -> Histogram:
        """Count `values`. Those out of range fall in the outermost bins."""
        bins = np.searchsorted(self.edges[1:-1], values, side="right")
        return Histogram(self.edges, self.counts + np.bincount(bins, minlength=len(self.counts)))

    def extend_range(self, value: float, beta: float) -> Histogram:
        """Reach `beta` times `value`, if `value` is out of range. A widened lowest bin stays."""
        if value <= self.edges[-1]:
            return self
        widths = np.diff(self.edges)
        widened = not np.isclose(widths[0], widths[-1], atol=0)
        return self._spread(1 if widened else 0, beta * value)

    def extend_lowest_bin(self, threshold: float) -> Histogram:
        """Merge the bins wholly below `threshold`, once there are two, and refine those above."""
        if threshold <= self.edges[2]:
            return self
        below = np.searchsorted(self.edges[:-1], threshold) - 1
        return self._spread(int(below), self.edges[-1])

    def subtract(self, other: Histogram) -> Histogram:
        """Take out the values of `other`. A count that would go negative becomes zero."""
        return Histogram(self.edges, np.maximum(self.counts - other._counts_on(self.edges), 0))

    def _spread(self, first: int, high: float) -> Histogram:
        """Equal bins from edge `first` up to `high`, above one bin for all that is lower."""
        lowest = self.edges[: min(first, 1)]
        edges = np.r_[lowest, np.linspace(self.edges[first], high, len(self.edges) - len(lowest))]
        if (np.diff(edges) <= 0).any():  # The bins have reached the precision of a float.
            return self
        return Histogram(edges, self._counts_on(edges))

    def _counts_on(self, edges: np.ndarray) -> np.ndarray:
        below = np.interp(edges[1:-1], self.edges, np.r_[0, self.counts.cumsum()])
        return np.maximum(np.diff(np.r_[0, below, self.mass]), 0)
