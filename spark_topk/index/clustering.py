"""Clusters of the compact vectors: k-means on a sample, then the nearest centroid for every row."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

MAX_CLUSTERS = 4_096
ITERATIONS = 5
LARGEST_CLUSTER = 4  # times the mean size

KMeans = Callable[[np.ndarray, int, int], np.ndarray]


def default_clusters(rows: int) -> int:
    """Few and large: each file that a round opens costs time, and the guide looks inside them."""
    return int(np.clip(math.sqrt(rows) / 32, np.clip(rows // 100, 1, 16), 1_024))


def local_kmeans(vectors: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Centroids from scikit-learn, for where MLlib is not on offer."""
    from sklearn.cluster import KMeans

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Fewer clusters than were asked for is fine.
        model = KMeans(count, n_init=1, max_iter=ITERATIONS, random_state=seed % 2**32)
        return np.asarray(model.fit(vectors).cluster_centers_)


@dataclass(frozen=True)
class Clustering:
    """Centroid i has `pieces[i]` clusters, among which its rows are dealt at random.

    That keeps a crowd of like rows, which k-means cannot part, from making one giant task.
    """

    centroids: list[list[float]]
    pieces: list[int]

    @classmethod
    def fit(cls, sample: np.ndarray, count: int, seed: int, kmeans: KMeans) -> Clustering:
        """At most `count` clusters for vectors like `sample`."""
        sample = sample.astype(float)
        centroids = np.unique(sample, axis=0) if len(sample) else np.zeros((1, sample.shape[1]))
        if len(centroids) > count:
            centroids = kmeans(sample, count, seed) if count > 1 else sample.mean(0, keepdims=True)
        while True:
            sizes = np.bincount(_nearest(sample, centroids), minlength=len(centroids))
            pieces = np.ceil(sizes * count / (LARGEST_CLUSTER * max(len(sample), 1))).clip(1)
            excess = int(pieces.sum()) - count
            if excess <= 0:
                return cls(centroids.round(6).tolist(), pieces.astype(int).tolist())
            centroids = centroids[np.sort(np.argsort(sizes, kind="stable")[excess:])]

    def __len__(self) -> int:
        return sum(self.pieces)

    def centres(self) -> np.ndarray:
        """The centroid of each cluster."""
        return np.repeat(self.centroids, self.pieces, axis=0)

    def assign(self, vectors: np.ndarray, lots: np.ndarray) -> np.ndarray:
        """The cluster of each vector. `lots` are random numbers from 0 to 1, one for each."""
        pieces, nearest = np.array(self.pieces), _nearest(vectors, np.array(self.centroids))
        first = pieces.cumsum() - pieces
        return np.asarray(first[nearest] + lots * pieces[nearest]).astype(np.int32)


def _nearest(vectors: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    lengths = np.square(centroids).sum(axis=1)
    chunks = np.array_split(vectors, len(vectors) // 2_000 + 1)
    return np.concatenate([(lengths - 2 * chunk @ centroids.T).argmin(axis=1) for chunk in chunks])
