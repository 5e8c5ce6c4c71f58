"""Getting a model to the executors once, and loading it once in each Python worker."""

from __future__ import annotations

import hashlib
import logging
import pickle
import tempfile
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

from pyspark import cloudpickle
from pyspark.sql import SparkSession

from spark_topk.errors import InvalidArgumentError
from spark_topk.session import cause_of, spark_context

INLINE_BYTES = 100_000
MODELS_PER_WORKER = 4

Loaded = TypeVar("Loaded")
log = logging.getLogger("spark_topk")
_loaded: dict[Hashable, Any] = {}


class Parcel:
    """A model as it is now, or a function that loads one, in a form that is cheap to pickle."""

    def __init__(self, model: Any, *, is_loader: bool) -> None:
        try:
            data = cloudpickle.dumps(model)
        except Exception as error:
            raise InvalidArgumentError(
                f"The model cannot be pickled for the executors ({error}). "
                "Pass a function that loads it instead."
            ) from error
        self._is_loader = is_loader
        # The same loader may find a new file, so each parcel of one counts as a new model.
        self._key = uuid.uuid4().hex if is_loader else hashlib.sha256(data).hexdigest()
        self._read = _ship(data, f"spark-topk-{self._key}.pickle")

    def open(self, prepare: Callable[[Any], Loaded], *options: Hashable) -> Loaded:
        """`prepare(model)`, kept in this worker for later tasks that give the same options."""
        key = (self._key, *options)
        if key not in _loaded:
            while len(_loaded) >= MODELS_PER_WORKER:
                del _loaded[next(iter(_loaded))]
            model = pickle.loads(self._read())
            _loaded[key] = prepare(model() if self._is_loader else model)
        _loaded[key] = _loaded.pop(key)  # The least recently used comes first.
        prepared: Loaded = _loaded[key]
        return prepared


def _ship(data: bytes, name: str) -> Callable[[], bytes]:
    """Send `data` ahead, and return a small function that reads it on an executor."""
    spark = SparkSession.getActiveSession() if len(data) > INLINE_BYTES else None
    if spark is None:
        return lambda: data
    if context := spark_context(spark):
        broadcast = context.broadcast(data)
        return lambda: bytes(broadcast.value)
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, name).write_bytes(data)
            spark.addArtifacts(str(Path(folder, name)), file=True)
    except Exception as error:  # Each platform refuses with an error of its own.
        log.warning(
            "The model will travel with every round, since the session refused it as an artifact "
            "(%s). To avoid that, pass a function that loads it.",
            cause_of(error),
        )
        return lambda: data
    return lambda: _read_artifact(name)


def _read_artifact(name: str) -> bytes:
    from pyspark import SparkFiles

    return Path(SparkFiles.get(name)).read_bytes()
