"""What all scorers share: the iterator UDF, batching, and the choice of output."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column
from threadpoolctl import ThreadpoolController

from spark_topk.errors import InvalidArgumentError
from spark_topk.scorers.devices import task_cpus
from spark_topk.session import pandas_udf, quoted

Scorer = Callable[..., Column]


class Batched:
    """Calls `predict` on so many rows at a time, and halves that for good when memory runs out."""

    def __init__(self, predict: Callable[[pd.DataFrame], np.ndarray], batch_size: int) -> None:
        self._predict, self._batch_size = predict, batch_size
        self.thread_pools = ThreadpoolController()  # Finding them is too slow for every task.

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        scores, done = np.empty(len(frame)), 0
        while done < len(frame):
            batch = frame.iloc[done : done + self._batch_size]
            try:
                scores[done : done + len(batch)] = self._predict(batch)
            except Exception as error:
                if len(batch) == 1 or not _out_of_memory(error):
                    raise
                self._batch_size = len(batch) // 2
            else:
                done += len(batch)
        return scores


def _out_of_memory(error: Exception) -> bool:
    signs = ("out of memory", "outofmemory", "bad_alloc", "memory allocation", "allocate memory")
    return isinstance(error, MemoryError) or any(sign in repr(error).lower() for sign in signs)


def as_array(value: Any) -> np.ndarray:
    """A number or a nested array (from Arrow, an array of arrays) as one array."""
    if isinstance(value, np.ndarray) and value.dtype == object and np.ndim(value[0]):
        return np.stack([as_array(inner) for inner in value])
    return np.atleast_1d(value)


def _densified(values: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """MLlib Vectors, which arrive as the struct that stores them, as arrays."""
    if values.ndim == 1 or list(values.columns) != ["type", "size", "indices", "values"]:
        return values

    def dense(size: Any, indices: Any, numbers: Any) -> Any:
        return np.bincount(indices, numbers, int(size)) if np.ndim(indices) else numbers

    arrays = map(dense, values["size"], values["indices"], values["values"])
    return pd.Series(list(arrays), values.index, dtype=object)


def pick_output(outputs: Any, rows: int, place: int | None) -> np.ndarray:
    """One number for each row, from a model that may give several."""
    values = np.asarray(outputs, dtype=float)
    if rows == 1:  # A model that ends in squeeze() drops the first dimension of such a batch.
        values = np.atleast_2d(values)
    if values.shape[:1] != (rows,):
        raise InvalidArgumentError(
            f"The model gave an output of shape {values.shape} for {rows} rows. "
            "Its first dimension must be the rows."
        )
    table = values.reshape(rows, -1)
    if table.shape[1] != 1 if place is None else not 0 <= place < table.shape[1]:
        raise InvalidArgumentError(
            f"The model gave an output of shape {values.shape}, and label is {place}. "
            f"Set label to the one to rank by, from 0 to {table.shape[1] - 1}."
        )
    return table[:, place or 0]


def make_scorer(name: str, load: Callable[[], Batched], inputs: Sequence[str] = ()) -> Scorer:
    """A UDF that hands its columns to `load()` as one frame. `inputs` are the model's, if known."""

    def score(batches: Iterator[pd.Series]) -> Iterator[pd.Series]:
        predict = load()
        with predict.thread_pools.limit(limits=task_cpus()):
            for batch in batches:
                columns = batch if isinstance(batch, tuple) else (batch,)
                yield pd.Series(predict(pd.concat(map(_densified, columns), axis=1)))

    score.__name__ = name
    udf = pandas_udf(score, "double")

    @functools.wraps(udf)  # With the UDF's attributes, spark.udf.register accepts it.
    def call(*columns: Column | str) -> Column:
        if not columns and not inputs:
            raise InvalidArgumentError("Call the scorer on its input columns: scorer('a', 'b').")
        names = {c.lower().strip("`"): c for c in columns if isinstance(c, str)}
        if not columns:
            columns = tuple(map(quoted, inputs))
        elif len(names) == len(columns) and set(names) == set(map(str.lower, inputs)):
            columns = tuple(names[known.lower()] for known in inputs)
        result: Column = udf(*columns)
        return result

    return call
