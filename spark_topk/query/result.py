"""The answer to a query, final or so far."""

from __future__ import annotations

import time
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from spark_topk.bandit.heap import Score
from spark_topk.bandit.stopping import Limits
from spark_topk.query import display

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyspark.sql import Column, DataFrame

    from spark_topk.query.run import Run

_HISTORY = {"round": int, "rows_scored": int}
_HISTORY_FLOATS = ["seconds", "sum_top_k", "kth_score", "estimated_recall"]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best rows found, and what finding them took.

    result = index.top_k(valuation("mileage", "make"), k=250)
    result.df.show()
    """

    rows_scored: int
    rows_eligible: int
    rows_unranked: int
    estimated_recall: float
    exact: bool
    stop_reason: str | None
    _best: list[tuple[int, Score]]
    _history: list[dict[str, Any]]
    _run: Run

    @cached_property
    def df(self) -> DataFrame:
        """The source's columns and the score, best first. Using it never calls the scorer."""
        return self._run.query.answer(self._best)

    @property
    def rounds(self) -> int:
        return len(self._history)

    @property
    def sum_top_k(self) -> Score:
        """The sum of the scores in `df`."""
        return sum(score for _, score in self._best)

    @property
    def kth_score(self) -> Score | None:
        """The score of the last row of `df`, if it has any."""
        return self._best[-1][1] if self._best else None

    @property
    def history(self) -> pd.DataFrame:
        """A row for each round, with running totals."""
        types = _HISTORY | dict.fromkeys(_HISTORY_FLOATS, float)
        return pd.DataFrame(self._history, columns=list(types)).astype(types)

    def resume(
        self,
        *,
        max_rows: int | None = None,
        max_seconds: float | None = None,
        target_recall: float | None = None,
        score: Column | str | None = None,
    ) -> Result:
        """Go on to new limits, from the furthest this search has come. No row is scored again.

        `max_rows` includes the rows scored so far, and `max_seconds` starts now. `score` replaces
        a scorer that failed with a repaired one; the scores so far are kept.

            better = result.resume(max_rows=2 * result.rows_scored)
        """
        started, limits = time.perf_counter(), Limits.checked(max_rows, max_seconds, target_recall)
        if score is not None:
            self._run.query = self._run.query.with_score(score)
        return deque(self._run.results(limits, started), maxlen=1)[0]

    def plot(self) -> Figure:
        """Draw the answer's quality against the rows scored. Needs Matplotlib."""
        return display.plot(self.history)

    def __repr__(self) -> str:
        return display.as_text("Result", self._facts())

    def _repr_html_(self) -> str:
        return display.as_html("Result", self._facts(), display.preview(self.df))

    def _facts(self) -> dict[str, str]:
        share = self.rows_scored / max(self.rows_eligible, 1)
        facts = {
            "rows found": f"{len(self._best):,}",
            "rows scored": f"{self.rows_scored:,} of {self.rows_eligible:,} ({share:.1%})",
            "rounds": f"{self.rounds}",
            "estimated recall": "exact" if self.exact else f"{self.estimated_recall:.3f}",
            "stop reason": self.stop_reason or "still running",
        }
        if self._best:
            facts["scores"] = f"{float(self._best[0][1]):,.6g} to {float(self._best[-1][1]):,.6g}"
        if self.rows_unranked:
            facts["null or NaN scores"] = f"{self.rows_unranked:,}"
        return facts
