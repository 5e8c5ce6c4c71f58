"""Sampling without replacement, a page of each cluster at a time."""

from __future__ import annotations

import numpy as np

from spark_topk.bandit.rows import Rows, RowSource, among

PAGE_ROWS = 50_000


class Sampler:
    """Draws unscored rows at random from chosen clusters.

    A row is used up by `mark`, not by `draw`, so a round that fails loses none of its rows.
    """

    def __init__(self, source: RowSource, rng: np.random.Generator) -> None:
        self.source = source
        self.scored = np.empty(0, np.int64)
        self.seen = np.zeros_like(source.sizes)
        self._sizes = source.sizes
        self._rng = rng
        self._queue = Rows.none(source.width)
        self._cursor = np.zeros(len(source.sizes))

    @property
    def remaining(self) -> np.ndarray:
        """The number of unscored rows in each cluster."""
        return np.asarray(np.maximum(self._sizes - self.seen, 0))

    def mark(self, rows: Rows) -> None:
        """Record that `rows` have been scored."""
        self.scored = np.sort(np.r_[self.scored, rows.ids], kind="stable")
        self._queue = self._queue[~np.isin(self._queue.ids, rows.ids)]
        self.seen = self.seen + np.bincount(rows.clusters, minlength=len(self.seen))

    def draw(self, counts: np.ndarray, besides: Rows | None = None) -> Rows:
        """`counts[c]` unscored rows of each cluster c, or as many as it has, none in `besides`."""
        while True:
            free = self._queue
            if besides is not None:
                free = free[~np.isin(free.ids, besides.ids)]
            held = np.bincount(free.clusters, minlength=len(counts))
            if not ((held < counts) & (self._cursor < 1)).any():
                # A random filter can pass fewer rows when read than when they were counted.
                there = self.seen + np.bincount(self._queue.clusters, minlength=len(counts))
                self._sizes = np.where(
                    self._cursor < 1, self._sizes, np.minimum(self._sizes, there)
                )
                turn = np.arange(len(free)) - (held.cumsum() - held)[free.clusters]
                return free[turn < counts[free.clusters]]
            self._read_ahead(np.where(held < 2 * counts, counts, 0))

    def _read_ahead(self, counts: np.ndarray) -> None:
        """Queue more than `counts[c]` further rows of each cluster c that needs any."""
        sizes = np.maximum(self.source.sizes, 1)
        pages = PAGE_ROWS / sizes.sum() + 3 * counts / np.maximum(self.remaining, 1)
        first_read = not self._cursor.any()
        stop = np.minimum(self._cursor + pages * (first_read | (counts > 0)), 1)
        page = self.source.fetch(self._cursor, stop)
        page = page[self._rng.permutation(np.flatnonzero(~among(page.ids, self.scored)))]
        queue = Rows.join([self._queue, page])
        self._queue, self._cursor = queue[np.argsort(queue.clusters, kind="stable")], stop
