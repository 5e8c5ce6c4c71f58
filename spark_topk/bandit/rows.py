"""What a strategy may know of a table: row ids, their clusters and their compact vectors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True, eq=False)
class Rows:
    """References to some rows, in parallel arrays. Index it as you would an array."""

    ids: np.ndarray
    clusters: np.ndarray
    vectors: np.ndarray

    @classmethod
    def none(cls, width: int) -> Rows:
        return cls(np.empty(0, np.int64), np.empty(0, np.int32), np.empty((0, width), np.float16))

    @classmethod
    def join(cls, parts: Sequence[Rows]) -> Rows:
        columns = zip(*((part.ids, part.clusters, part.vectors) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: np.ndarray | slice) -> Rows:
        if isinstance(which, slice):
            return Rows(self.ids[which], self.clusters[which], self.vectors[which])
        places = np.flatnonzero(which) if which.dtype == bool else which
        # For a narrow matrix, `take` is several times quicker than indexing.
        return Rows(self.ids[places], self.clusters[places], self.vectors.take(places, axis=0))


Keep = Callable[[Rows], np.ndarray]


class RowSource(Protocol):
    """The eligible rows of a table. Each has a fixed, random place from 0 to 1."""

    width: int

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows in each cluster."""

    def fetch(self, start: np.ndarray, stop: np.ndarray, keep: Keep | None = None) -> Rows:
        """The rows of each cluster c placed from `start[c]` up to `stop[c]`, in order of id.

        `keep` thins them out where they are stored, so it must be picklable.
        """


class MemorySource:
    """A `RowSource` for rows that are all at hand, given in order of id."""

    def __init__(self, rows: Rows, clusters: int, seed: int) -> None:
        self.sizes = np.bincount(rows.clusters, minlength=clusters)
        self.width = rows.vectors.shape[1]
        self.rows = rows
        self._places = np.random.default_rng([seed, 1]).random(len(rows))

    def fetch(self, start: np.ndarray, stop: np.ndarray, keep: Keep | None = None) -> Rows:
        clusters = self.rows.clusters
        rows = self.rows[(start[clusters] <= self._places) & (self._places < stop[clusters])]
        return rows[keep(rows)] if keep and len(rows) else rows


def among(ids: np.ndarray, sorted_ids: np.ndarray) -> np.ndarray:
    """`np.isin`, without sorting the second argument again."""
    if not len(sorted_ids):
        return np.zeros(len(ids), bool)
    return np.asarray(sorted_ids.take(np.searchsorted(sorted_ids, ids), mode="clip") == ids)


def scatter(ids: np.ndarray) -> np.ndarray:
    """A fixed number from 0 to 1 for each id, as good as random."""
    mixed = (ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray(mixed / 2.0**64)
