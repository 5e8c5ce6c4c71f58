"""An index over rows that are all at hand, for the SQL table function and the benchmarks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spark_topk.bandit.rows import Rows
from spark_topk.bandit.tree import Merges, dendrogram
from spark_topk.index import raw
from spark_topk.index.clustering import Clustering, default_clusters, local_kmeans
from spark_topk.index.encoder import SAMPLE_ROWS, Encoder


def index_in_memory(
    columns: Mapping[str, tuple[raw.Kind, Any]], rows: int, seed: int, clusters: int | None = None
) -> tuple[Rows, Merges]:
    """Vectorise and cluster pandas columns. A row's id is its position."""
    rng = np.random.default_rng(seed)
    values = {name: raw.read(kind, column) for name, (kind, column) in columns.items()}
    sample = rng.permutation(rows)[:SAMPLE_ROWS]
    samples = [(name, kind, values[name][sample]) for name, (kind, _) in columns.items()]
    encoder = Encoder.fit(samples, seed)
    vectors = encoder.encode([values[feature.name] for feature in encoder.features], rows)
    count = clusters or default_clusters(rows)
    clustering = Clustering.fit(vectors[sample], count, seed, local_kmeans)
    assigned = clustering.assign(vectors, rng.random(rows))
    return Rows(np.arange(rows), assigned, vectors), dendrogram(clustering.centres())
