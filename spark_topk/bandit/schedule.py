"""How large each round is when no clock has a say, and a search that needs no more than that."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from spark_topk.bandit.heap import Score
from spark_topk.bandit.search import Search
from spark_topk.bandit.stopping import Limits

GROWTH = 0.3
MAX_ROUND = 500_000


def round_size(search: Search, limits: Limits, at_least: int = 1) -> int:
    """Small rounds at first, to learn early; then a fixed share of all the rows scored so far."""
    first = max(search.heap.k, int(np.clip(search.eligible // 1_000, 128, 2_000)))
    left = search.remaining
    if limits.max_rows is not None:
        first = min(first, max(limits.max_rows // 15, 32))
        left = min(left, limits.max_rows - search.rows_scored)
    size = max(first, int(GROWTH * search.rows_scored), at_least)
    return min(left if left < 1.25 * size else size, MAX_ROUND)


def run_rounds(
    search: Search, score: Callable[[np.ndarray], Sequence[Score | None]], limits: Limits
) -> Iterator[float]:
    """Search with a function from ids to scores, yielding the estimated recall of each round."""
    search.state.budget, recall = limits.max_rows, 0.0
    while not limits.reached(search, recall):
        rows = search.plan(round_size(search, limits))
        if not len(rows):
            return
        started = time.perf_counter()
        search.observe(rows, score(rows.ids), time.perf_counter() - started)
        yield (recall := search.estimate_recall())
