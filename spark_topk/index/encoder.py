"""Task-independent vectors: impute, mark what is missing, normalise, tame tails, reduce."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from spark_topk.index import raw

SAMPLE_ROWS = 20_000
MAX_WIDTH = 64
REDUCED_WIDTH = 32
MAX_CATEGORIES = 64
CHUNK_VALUES = 4_000_000  # Many categories make the unreduced vectors very wide.
VECTOR_TYPE = np.dtype("<f2")


@dataclass(frozen=True)
class Feature:
    """How one column becomes numbers. A column that tells no rows apart has width zero."""

    name: str
    kind: raw.Kind
    categories: list[str] = field(default_factory=list)
    centre: list[float] = field(default_factory=list)
    scale: list[float] = field(default_factory=list)
    mark_missing: bool = False

    @classmethod
    def fit(cls, name: str, kind: raw.Kind, sample: np.ndarray) -> Feature:
        if kind == "category":
            counts = Counter(sample.tolist())
            counts.pop(None, None)
            repeated = [text for text, count in counts.items() if 1 < count < len(sample)]
            common = sorted(repeated, key=lambda text: (-counts[text], text))[:MAX_CATEGORIES]
            return cls(name, kind, common, mark_missing=0 < counts.total() < len(sample))
        missing = np.isnan(sample)
        if missing.all():
            return cls(name, kind)
        centre, scale = _centre_and_scale(sample)
        return cls(name, kind, [], centre.tolist(), scale.tolist(), bool(missing.any()))

    @property
    def width(self) -> int:
        return len(self.categories) + len(self.centre) + self.mark_missing

    def encode(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "category":
            codes = pd.Index(self.categories, dtype=object).get_indexer(values)
            body, missing = codes[:, None] == np.arange(len(self.categories)), pd.isna(values)
        else:
            with np.errstate(over="ignore"):
                spread = (raw.resize(values, len(self.centre)) - self.centre) / self.scale
            missing = np.isnan(spread).sum(axis=1) / max(len(self.centre), 1)
            body = _tame(np.nan_to_num(spread))
        # A missing value is as far out as an unusual one, so such rows get clusters of their own.
        marks = [3 * missing[:, None]] if self.mark_missing else []
        return np.hstack([body, *marks]).astype(np.float32)


def _centre_and_scale(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Medians and spreads that outliers cannot move. Both are empty if nothing varies."""
    finite = np.where(np.abs(sample) < raw.LARGEST, sample, np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Columns with no finite value are fine.
        centre = np.nan_to_num(np.nanmedian(finite, axis=0))
        distance = np.abs(finite - centre)
        scale = 1.5 * np.nan_to_num(np.nanmedian(np.where(distance > 0, distance, np.nan), axis=0))
    if not (np.abs(sample - centre) > 0).any():
        return np.empty(0), np.empty(0)
    if len(scale) > REDUCED_WIDTH and scale.any():
        # Quiet entries of a wide vector, such as an image's corners, should stay quiet.
        scale = np.maximum(scale, np.quantile(scale[scale > 0], 0.75))
    return centre, np.where(scale > 0, scale, 1.0)


def _tame(spread: np.ndarray) -> np.ndarray:
    """Nearly the identity within two spreads, never past 15, and always keeping the order."""
    return 2 * np.arcsinh(np.arcsinh(spread / 2))


@dataclass(frozen=True)
class Encoder:
    """Turns raw feature values into the compact vector that is stored with each row.

    Up to MAX_WIDTH numbers are stored as they are. Beyond that the first `kept` stay, since trees
    split best on real columns, and the others are replaced by their principal components.
    """

    features: list[Feature]
    kept: int
    mean: list[float] = field(default_factory=list)
    components: list[list[float]] = field(default_factory=list)

    @classmethod
    def fit(cls, samples: Sequence[tuple[str, raw.Kind, np.ndarray]], seed: int) -> Encoder:
        """Fit to a `(name, kind, raw values)` sample of each column."""
        fitted = [(Feature.fit(*sample), sample[2]) for sample in samples]
        fitted = sorted((pair for pair in fitted if pair[0].width), key=lambda pair: pair[0].width)
        features = [feature for feature, _ in fitted]
        ends = np.cumsum([0, *(feature.width for feature in features)])
        if ends[-1] <= MAX_WIDTH:
            return cls(features, int(ends[-1]))

        from sklearn.decomposition import PCA  # Slow to import, and executors never need it.

        kept = int(ends[ends <= MAX_WIDTH - REDUCED_WIDTH][-1])
        rest = np.hstack([feature.encode(values) for feature, values in fitted])[:, kept:]
        pca = PCA(min(REDUCED_WIDTH, len(rest)), random_state=seed % 2**32).fit(rest)
        mean, components = (a.astype(float).round(6).tolist() for a in (pca.mean_, pca.components_))
        return cls(features, kept, mean, components)

    @property
    def width(self) -> int:
        return max(self.kept + len(self.components), 1)

    def encode(self, columns: Sequence[np.ndarray], rows: int) -> np.ndarray:
        """Vectors for `rows` rows, from the raw values of each of `features`."""
        if not self.features:
            return np.zeros((rows, 1), VECTOR_TYPE)
        vectors = np.empty((rows, self.width), VECTOR_TYPE)
        step = CHUNK_VALUES // sum(feature.width for feature in self.features) + 1
        for part in (slice(start, start + step) for start in range(0, rows, step)):
            pairs = zip(self.features, columns, strict=True)
            full = np.hstack([feature.encode(values[part]) for feature, values in pairs])
            vectors[part, : self.kept] = full[:, : self.kept]
            if self.components:
                rest = full[:, self.kept :] - self.mean
                vectors[part, self.kept :] = rest @ np.transpose(self.components)
        return vectors
