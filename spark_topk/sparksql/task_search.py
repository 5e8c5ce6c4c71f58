"""The search that one task of the table function runs over its own rows."""

from __future__ import annotations

import pickle
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from spark_topk.bandit.heap import TopK
from spark_topk.bandit.rows import MemorySource
from spark_topk.bandit.schedule import run_rounds
from spark_topk.bandit.search import Search
from spark_topk.bandit.stopping import Limits
from spark_topk.bandit.strategy import Strategy
from spark_topk.errors import InvalidArgumentError
from spark_topk.index.in_memory import index_in_memory
from spark_topk.index.raw import IMAGE_SIDE, Kind

CHUNK_ROWS = 200_000
CHUNK_BYTES = 128_000_000
WEIGHED_EVERY = 20


@dataclass(frozen=True)
class Options:
    scorer: Callable[[pd.DataFrame], Any]
    target_recall: float
    ascending: bool
    strategy: Strategy
    seed: int


class TaskSearch:
    """Gathers rows into bounded chunks, searches each, and keeps the best k of all."""

    def __init__(
        self, options: Options, inputs: Mapping[str, tuple[int, Kind | None]], k: int
    ) -> None:
        self._options, self._inputs = options, inputs
        self._chunk: list[Sequence[Any]] = []
        self._chunk_bytes = 0
        self._heap = TopK(k, options.ascending)
        self._winners: dict[int, Sequence[Any]] = {}
        self._rows_before = 0

    def add(self, row: Sequence[Any]) -> None:
        if len(self._chunk) % WEIGHED_EVERY == 0:
            self._chunk_bytes += WEIGHED_EVERY * self._weigh(row)
        self._chunk.append(row)
        if len(self._chunk) >= CHUNK_ROWS or self._chunk_bytes >= CHUNK_BYTES:
            self._search_chunk()

    def best(self) -> list[tuple[Any, ...]]:
        """The winning rows, each followed by its score."""
        if self._chunk:
            self._search_chunk()
        return [(*self._winners[row], score) for row, score in self._heap.best()]

    def _weigh(self, row: Sequence[Any]) -> int:
        """The row's size, with that of the pixels that its images decode to."""
        images = sum(kind == "image" for _, kind in self._inputs.values())
        return len(pickle.dumps(tuple(row))) + images * 3 * IMAGE_SIDE**2 * 8

    def _search_chunk(self) -> None:
        options, chunk = self._options, self._chunk
        values = {name: [row[place] for row in chunk] for name, (place, _) in self._inputs.items()}
        frame = pd.DataFrame(values)

        def score(ids: np.ndarray) -> list[float]:
            scores = options.scorer(frame.iloc[ids].reset_index(drop=True))
            if np.shape(scores) not in ((len(ids),), (len(ids), 1)):
                raise InvalidArgumentError(
                    f"The scorer gave a result of shape {np.shape(scores)} for {len(ids)} rows. "
                    "It must give one number for each row."
                )
            floats: list[float] = (
                pd.Series(np.ravel(scores)).to_numpy(float, na_value=np.nan).tolist()
            )
            return floats

        heap = TopK(self._heap.k, options.ascending)
        if len(chunk) <= max(2 * heap.k, 200) or options.target_recall == 1:
            for ids in np.array_split(np.arange(len(chunk)), len(chunk) // 10_000 + 1):
                heap.offer(ids, score(ids))
        else:
            features = {
                name: (kind, pd.Series([_feature(value) for value in values[name]], dtype=object))
                for name, (_, kind) in self._inputs.items()
                if kind
            }
            rows, merges = index_in_memory(features, len(chunk), options.seed)
            source = MemorySource(rows, len(merges) + 1, options.seed)
            search = Search(source, merges, heap, options.strategy, options.seed)
            deque(run_rounds(search, score, Limits(target_recall=options.target_recall)), maxlen=0)

        found = {self._rows_before + row: (chunk[row], value) for row, value in heap.best()}
        self._heap.offer(np.array(list(found)), [value for _, value in found.values()])
        rows_by_id = self._winners | {row: whole for row, (whole, _) in found.items()}
        self._winners = {row: rows_by_id[row] for row, _ in self._heap.best()}
        self._rows_before += len(chunk)
        self._chunk, self._chunk_bytes = [], 0


def _feature(value: Any) -> Any:
    """A Python value in the form that `raw.read` takes."""
    if isinstance(value, datetime):
        return (value.replace(tzinfo=None) - datetime.min).total_seconds()
    if isinstance(value, date):
        return value.toordinal()
    if hasattr(value, "toArray"):  # An MLlib Vector.
        return {
            "size": len(value),
            "indices": getattr(value, "indices", None),
            "values": value.values,
        }
    return value
