"""A bounded sample of the features, and the encoder that is fitted to it."""

from __future__ import annotations

import logging
import pickle
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_topk.checks import optional_module
from spark_topk.errors import InvalidArgumentError, UnsupportedError
from spark_topk.index import raw
from spark_topk.index.columns import feature_input, named_like_a_key
from spark_topk.index.encoder import MAX_CATEGORIES, SAMPLE_ROWS, Encoder

MAX_VECTOR_WIDTH = 2**20
SAMPLE_VALUES = 30_000_000
PEEK_ROWS = 50
KEY_EVIDENCE = 20

log = logging.getLogger("spark_topk")


def peek(df: DataFrame, kinds: Mapping[str, raw.Kind]) -> int:
    """Refuse over-wide vectors, going by the first rows, and return a sample size that fits."""
    widths = {
        name: _width(df.schema[name], kind)
        for name, kind in kinds.items()
        if kind in ("array", "vector")
    }
    first = df.select(*widths.values()).limit(PEEK_ROWS).collect() if widths else []
    values = sum(
        {"category": MAX_CATEGORIES, "image": raw.FOLDED_WIDTH}.get(kind, 1)
        for kind in kinds.values()
    )
    for place, name in enumerate(widths):
        width = max((row[place] or 0 for row in first), default=0)
        if width > MAX_VECTOR_WIDTH:
            raise InvalidArgumentError(
                f"feature {name!r} is {width:,} numbers wide, and the limit is "
                f"{MAX_VECTOR_WIDTH:,}. Reduce it first, or leave it out of features."
            )
        values += min(width, raw.FOLDED_WIDTH)
    return int(np.clip(SAMPLE_VALUES // max(values, 1), 200, SAMPLE_ROWS))


def _width(field: T.StructField, kind: raw.Kind) -> Column:
    value = feature_input(field)
    return F.size(value) if kind == "array" else F.coalesce(value["size"], F.size(value["values"]))


def fit_encoder(
    df: DataFrame, kinds: Mapping[str, raw.Kind], share: float, seed: int, *, named: bool
) -> tuple[Encoder, np.ndarray]:
    """Fit to about `share` of the rows, and return their vectors too.

    Unless the user `named` the features, those that look like keys are left out.
    """
    kinds = {name: kind for name, kind in kinds.items() if _readable(name, kind, named)}
    values = _collect(df.sample(min(share, 1.0), seed), kinds) if kinds else {}
    rows = max(map(len, values.values()), default=0)
    keys = [] if named else [name for name in values if _is_key(df.schema[name], values[name])]
    samples = [(name, kinds[name], values[name]) for name in values if name not in keys]
    encoder = Encoder.fit(samples, seed)

    used = [feature.name for feature in encoder.features]
    unused = [name for name in kinds if name not in used + keys]
    log.info("Features: %s. Left out as keys: %s.", used, keys)
    if unused and rows:
        level = logging.WARNING if named else logging.INFO
        log.log(level, "Left out as constant, missing, unique or not images: %s.", unused)
    if not used:
        log.warning("No feature tells rows apart, so searches will be no better than sampling.")
    return encoder, encoder.encode([values[name] for name in used], rows)


def _readable(name: str, kind: raw.Kind, named: bool) -> bool:
    if kind == "image":
        try:
            optional_module("PIL.Image", "images")
        except UnsupportedError:
            if named:
                raise
            log.warning("Binary column %r is left out of the features: Pillow is missing.", name)
            return False
    return True


def _collect(sample: DataFrame, kinds: Mapping[str, raw.Kind]) -> dict[str, np.ndarray]:
    in_order = list(kinds.values())

    def read(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            if len(batch):
                values = [raw.read(kind, batch.iloc[:, i]) for i, kind in enumerate(in_order)]
                yield pd.DataFrame({"values": [pickle.dumps(values)]})

    inputs = [feature_input(sample.schema[name]).alias(f"f{i}") for i, name in enumerate(kinds)]
    packed = sample.select(*inputs).mapInPandas(read, "values binary").collect()
    batches = [pickle.loads(row[0]) for row in packed]
    return {name: raw.stack([batch[i] for batch in batches]) for i, name in enumerate(kinds)}


def _is_key(field: T.StructField, sample: np.ndarray) -> bool:
    """Whole numbers that never repeat, or nearly unique values under a name such as `order_id`."""
    if len(sample) < KEY_EVIDENCE or not isinstance(field.dataType, (T.IntegralType, T.StringType)):
        return False
    distinct = len(pd.unique(sample.ravel())) / len(sample)
    return distinct == 1 or (distinct > 0.5 and named_like_a_key(field.name))
