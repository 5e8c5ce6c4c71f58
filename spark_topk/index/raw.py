"""Feature values as plain matrices: the step of vectorising that needs no fitting.

It runs on the executors, so images and wide vectors shrink before any of them reach the driver.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from spark_topk.checks import optional_module

Kind = Literal["number", "category", "array", "vector", "image"]

FOLDED_WIDTH = 1024
IMAGE_SIDE = 16
LARGEST = 1e150  # Its square is still a float.


def read(kind: Kind, values: Any) -> np.ndarray:
    """One row for each value: strings for a category, otherwise floats with NaN for missing."""
    if kind == "category":
        return values.to_numpy(dtype=object, na_value=None)
    if kind == "number":
        return np.clip(values.to_numpy(dtype=float, na_value=np.nan), -LARGEST, LARGEST)[:, None]
    rows = [_ROW[kind](value) for value in values]
    matrix = np.full((len(rows), max(map(len, rows), default=0)), np.nan)
    for place, row in enumerate(rows):
        matrix[place, : len(row)] = row
    return np.clip(matrix, -LARGEST, LARGEST, out=matrix)


def stack(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Join the results of `read`. Narrow matrices are padded with NaN."""
    if not parts:
        return np.empty((0, 0))
    width = max(part.shape[-1] for part in parts)
    return np.concatenate([part if part.ndim == 1 else resize(part, width) for part in parts])


def resize(matrix: np.ndarray, width: int) -> np.ndarray:
    """Cut `matrix` to `width` columns, or pad it with NaN."""
    if matrix.shape[1] >= width:
        return matrix[:, :width]
    return np.hstack([matrix, np.full((len(matrix), width - matrix.shape[1]), np.nan)])


def _fold(places: np.ndarray, values: np.ndarray, width: int) -> np.ndarray:
    """The hashing trick: add entries past FOLDED_WIDTH onto earlier ones, with mixed signs."""
    values = np.clip(values, -LARGEST, LARGEST)
    if width <= FOLDED_WIDTH:
        return np.bincount(places, values, width).astype(float)
    mixed = places.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    signed = np.where(mixed >> np.uint64(63), -values, values)
    return np.bincount(places % FOLDED_WIDTH, np.nan_to_num(signed), FOLDED_WIDTH).astype(float)


def _dense(value: Any) -> np.ndarray:
    values = np.asarray(value if np.ndim(value) else [], dtype=float).ravel()
    if len(values) <= FOLDED_WIDTH:
        return values
    return _fold(np.arange(len(values)), values, len(values))


def _vector(fields: Mapping[str, Any] | None) -> np.ndarray:
    """An MLlib Vector in its SQL form, where a dense one has no indices."""
    if not fields or not np.ndim(fields["indices"]):
        return _dense(fields and fields["values"])
    places, values = np.asarray(fields["indices"], np.int64), np.asarray(fields["values"], float)
    return _fold(places, values, int(fields["size"]))


def _image(data: bytes | None) -> np.ndarray:
    pillow, size = optional_module("PIL.Image", "images"), (IMAGE_SIDE, IMAGE_SIDE)
    try:
        image = pillow.open(io.BytesIO(data or b""))
        image.draft("RGB", size)
        return np.asarray(image.convert("RGB").resize(size, pillow.BOX)).ravel()
    except Exception:  # Decoders raise many types; whatever is not an image counts as missing.
        return np.empty(0)


_ROW: dict[str, Callable[[Any], np.ndarray]] = {"array": _dense, "vector": _vector, "image": _image}
