"""The candidates that the guide chooses from, bounded in number whatever the table's size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spark_topk.bandit.rows import Rows, among
from spark_topk.bandit.sampler import Sampler

POOL_ROWS = 500_000
MIN_REVIEW = 3_000
REFILL_GROWTH = 2.5
CHUNK_ROWS = 50_000

Promise = Callable[[Rows], np.ndarray]


@dataclass(frozen=True, eq=False)
class Ranking:
    """Unscored rows, most promising first. Row i stands for `weights[i]` rows of the table."""

    rows: Rows
    promise: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, rows: Rows, promise: np.ndarray, weights: np.ndarray) -> Ranking:
        order = np.argsort(-promise)
        return cls(rows[order], promise[order], weights[order])

    def depth(self, promise: np.ndarray) -> np.ndarray:
        """About how many unscored rows of the table look better than each of `promise`."""
        return np.asarray(np.interp(-promise, -self.promise, self.weights.cumsum()))

    def promise_at(self, depth: float) -> float:
        return float(np.interp(depth, self.weights.cumsum(), self.promise, right=-np.inf))


class Pool:
    """Holds every unscored row of a table of up to `capacity` rows.

    Of a larger table it holds a uniform sample, and a shortlist that is picked where the rows
    are stored, from the clusters in which the sample shows something to gain.
    """

    def __init__(self, sampler: Sampler, rng: np.random.Generator, capacity: int) -> None:
        self._sampler, self._rng, self._capacity = sampler, rng, capacity
        self._rows = Rows.none(sampler.source.width)
        self._weights = np.empty(0)
        self._leading = np.empty(0, bool)
        self._inputs = np.empty((0, 0), np.float32)
        self._refill_at = 0.0

    def rank(self, guide: Promise, size: int) -> Ranking:
        """Rank enough candidates for a round of `size` rows, without asking `guide` about all.

        It is asked about last round's leaders and a sample of the rest. Its answers mark out
        regions with much to gain, and it is then asked about every candidate in the best ones.
        """
        scored = self._sampler.scored
        if len(scored) >= self._refill_at:
            self._refill(guide)
        waiting = np.ones(len(self._rows), bool)
        waiting[np.searchsorted(self._rows.ids, scored[among(scored, self._rows.ids)])] = False
        review, count = max(MIN_REVIEW, 2 * size), int(waiting.sum())
        chances = np.where(self._leading, 1, 1 if count <= 9 * review else 2 * review / count)
        drawn = waiting & (self._rng.random(len(chances)) < chances)
        asked = np.flatnonzero(drawn)
        promise = _in_chunks(guide, self._rows[asked])
        if len(asked) < count:
            rest = np.flatnonzero(waiting & (chances < 1))
            gains = self._expected_gains(asked, promise, size)[rest]
            best = rest[_top(gains, 6 * review)]
            chances[best] = 1
            more = best[~drawn[best]]
            asked = np.r_[asked, more]
            promise = np.r_[promise, _in_chunks(guide, self._rows[more])]
        self._leading[:] = False
        self._leading[asked[_top(promise, review)]] = True
        return Ranking.of(self._rows[asked], promise, self._weights[asked] / chances[asked])

    def _expected_gains(self, asked: np.ndarray, promise: np.ndarray, size: int) -> np.ndarray:
        """For each candidate, how far the rows in its region exceed the cut-off, on average."""
        from sklearn.tree import ExtraTreeRegressor

        excess = np.maximum(promise - promise[_top(promise, 4 * size)].min(), 0)
        regions = ExtraTreeRegressor(
            max_depth=14, min_samples_leaf=4, random_state=int(self._rng.integers(2**32))
        ).fit(self._inputs[asked], excess + promise / 10, check_input=False)
        return np.asarray(regions.predict(self._inputs, check_input=False))

    def _refill(self, guide: Promise) -> None:
        source, scored = self._sampler.source, self._sampler.scored
        remaining, zeros = self._sampler.remaining.sum(), np.zeros(len(source.sizes))
        if remaining <= self._capacity:
            rows = source.fetch(zeros, zeros + 1, lambda rows: ~among(rows.ids, scored))
            weights, refill_at = np.ones(len(rows)), np.inf
        else:
            rows, weights = self._sample_and_shortlist(guide, remaining)
            # By then the guide has changed its mind, or the shortlist is running low.
            refill_at = min(REFILL_GROWTH * max(len(scored), 1), len(scored) + self._capacity / 8)
        by_id = np.argsort(rows.ids, kind="stable")
        self._rows, self._weights = rows[by_id], weights[by_id]
        self._inputs = self._rows.vectors.astype(np.float32)
        self._leading = np.zeros(len(rows), bool)
        self._refill_at = refill_at

    def _sample_and_shortlist(self, guide: Promise, remaining: int) -> tuple[Rows, np.ndarray]:
        source, scored = self._sampler.source, self._sampler.scored
        length, zeros = self._capacity / 4, np.zeros(len(source.sizes))
        share = length / remaining
        start = zeros + self._rng.uniform(0, 1 - share)
        sample = source.fetch(start, start + share, lambda rows: ~among(rows.ids, scored))
        if not len(sample):
            return sample, np.empty(0)
        ranking = Ranking.of(sample, _in_chunks(guide, sample), np.full(len(sample), 1 / share))
        cut = ranking.promise_at(max(length, 1 / share))
        chosen = self._rng.random(len(zeros)) < 0.1
        chosen[ranking.rows.clusters[ranking.promise >= cut]] = True
        shortlist = source.fetch(
            zeros, zeros + chosen, lambda rows: (guide(rows) >= cut) & ~among(rows.ids, scored)
        )
        rest = sample[~among(sample.ids, shortlist.ids)]
        weights = np.r_[np.ones(len(shortlist)), np.full(len(rest), 1 / share)]
        return Rows.join([shortlist, rest]), weights


def _in_chunks(guide: Promise, rows: Rows) -> np.ndarray:
    starts = range(0, len(rows), CHUNK_ROWS)
    return np.concatenate([np.empty(0), *(guide(rows[i : i + CHUNK_ROWS]) for i in starts)])


def _top(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` highest values, in no order."""
    if len(values) <= count:
        return np.arange(len(values))
    return np.argpartition(-values, count)[:count]
