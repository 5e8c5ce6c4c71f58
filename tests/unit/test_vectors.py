import numpy as np
import pandas as pd
import pytest

from spark_topk.index import raw
from spark_topk.index.clustering import Clustering, local_kmeans
from spark_topk.index.encoder import MAX_WIDTH, Encoder

RNG = np.random.default_rng(0)


def encode(kind, values):
    sample = raw.read(kind, pd.Series(values))
    return Encoder.fit([("a", kind, sample)], 0).encode([sample], len(values)).astype(float)


def test_heavy_tails_and_infinities_keep_their_order_without_swamping_the_rest():
    values = [-np.inf, -1e300, *np.linspace(-1, 1, 100), 1e3, 1e9, 1e308, np.inf]
    vectors = encode("number", values)[:, 0]
    assert (np.diff(vectors) >= 0).all()
    assert np.abs(vectors).max() < 15
    assert vectors[2:102].std() > 0.5


def test_a_missing_value_is_imputed_and_marked():
    assert encode("number", [1, 2, 3, None])[[1, 3]].tolist() == [[0, 0], [0, 3]]


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("category", [f"town {n % 500}" for n in range(2000)]),
        ("array", list(RNG.normal(size=(100, 5000)))),
        ("vector", [{"size": 2**18, "indices": [n * 999], "values": [1.0]} for n in range(100)]),
    ],
)
def test_wide_features_become_compact_vectors(kind, values):
    vectors = encode(kind, values)
    assert vectors.shape[1] <= MAX_WIDTH
    assert len(np.unique(vectors, axis=0)) > 30


def test_a_crowd_of_identical_rows_is_dealt_among_several_clusters():
    sample = np.r_[np.zeros((5000, 2)), RNG.normal(size=(5000, 2))]
    clustering = Clustering.fit(sample, 32, 0, local_kmeans)
    sizes = np.bincount(clustering.assign(sample, RNG.random(10_000)))
    assert len(clustering) <= 32
    assert sizes.max() < 4.4 * 10_000 / 32
