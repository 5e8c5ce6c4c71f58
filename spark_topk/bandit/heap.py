"""The running solution: the best k rows seen so far."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

Score = float | int | Decimal

# Infinite scores are modelled as this, so that sums and differences of them stay finite.
HUGE = 1e150


class TopK:
    """A bounded heap. It compares scores as they are, so large integers and decimals stay exact.

    heap = TopK(2)
    heap.offer(np.array([7, 8, 9]), [0.5, None, 0.9])
    heap.best()  # [(9, 0.9), (7, 0.5)]
    """

    def __init__(self, k: int, ascending: bool = False) -> None:
        self.k = k
        self._ascending = ascending
        self._entries: list[tuple[Score, int, Score]] = []

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def threshold(self) -> float:
        """The merit that a new row has to beat: the k-th best, or -inf while there is room."""
        if len(self) < self.k:
            return -math.inf
        return min(max(float(self._entries[0][0]), -HUGE), HUGE)

    def merits(self, scores: Sequence[Score | None]) -> np.ndarray:
        """Scores as finite floats where higher is better, with NaN for those that never rank."""
        values = np.clip(np.array(scores, dtype=float), -HUGE, HUGE)
        return -values if self._ascending else values

    def offer(self, rows: np.ndarray, scores: Sequence[Score | None]) -> None:
        """Keep those of `rows` that belong among the best k. Of tied rows, the lower id stays."""
        for place in np.flatnonzero(self.merits(scores) >= self.threshold).tolist():
            score = scores[place]
            assert score is not None  # Its merit would be NaN.
            push = heapq.heappush if len(self) < self.k else heapq.heappushpop
            push(self._entries, (self._key(score), -int(rows[place]), score))

    def best(self) -> list[tuple[int, Score]]:
        """`(row, score)` pairs, best first."""
        return [(-row, score) for _, row, score in sorted(self._entries, reverse=True)]

    def _key(self, score: Score) -> Score:
        if not self._ascending:
            return score
        # A minus sign would round a decimal to 28 digits, and Spark's have up to 38.
        return score.copy_negate() if isinstance(score, Decimal) else -score
