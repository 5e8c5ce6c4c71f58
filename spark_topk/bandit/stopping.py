"""When a search stops."""

from __future__ import annotations

from dataclasses import dataclass

from spark_topk import checks
from spark_topk.bandit.search import Search

DEFAULT_RECALL = 0.95


@dataclass(frozen=True)
class Limits:
    """The search ends at the first of these that it reaches."""

    max_rows: int | None = None
    max_seconds: float | None = None
    target_recall: float | None = None

    @classmethod
    def checked(
        cls, max_rows: int | None, max_seconds: float | None, target_recall: float | None
    ) -> Limits:
        """Limits as a user gave them. With none, the target is DEFAULT_RECALL."""
        if max_rows is None and max_seconds is None and target_recall is None:
            return cls(target_recall=DEFAULT_RECALL)
        return cls(
            None if max_rows is None else checks.whole("max_rows", max_rows),
            None if max_seconds is None else checks.positive("max_seconds", max_seconds),
            None if target_recall is None else checks.positive("target_recall", target_recall, 1),
        )

    @property
    def open_ended(self) -> bool:
        """Whether only the recall can end the search."""
        return self.max_rows is None and self.max_seconds is None

    def reached(self, search: Search, recall: float) -> str | None:
        """Why `search` should stop now, if it should. The clock is left to `Pace`."""
        if search.exact:
            return "exhausted"
        if self.max_rows is not None and search.rows_scored >= self.max_rows:
            return "max_rows"
        full = len(search.heap) == search.heap.k
        if self.target_recall is not None and full and recall >= self.target_recall:
            return "target_recall"
        return None
