"""A bounded sample of the scored rows, for the guide to learn from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_topk.bandit.rows import Rows, scatter

MAX_EXAMPLES = 5_000


@dataclass(frozen=True, eq=False)
class Examples:
    """Rows and their merits, best first. A score that never ranks has merit -inf."""

    rows: Rows
    merits: np.ndarray

    def add(self, rows: Rows, merits: np.ndarray) -> Examples:
        """Take in new rows. Past MAX_EXAMPLES, better rows are likelier to stay."""
        rows = Rows.join([self.rows, rows])
        merits = np.r_[self.merits, np.fmax(merits, -np.inf)]
        order = np.lexsort((scatter(~rows.ids), -merits))
        # Each row's lot is drawn once, so that the poor rows of early rounds are not worn away.
        lots = scatter(rows.ids[order]) * (np.arange(len(order)) + MAX_EXAMPLES / 5)
        kept = order[np.sort(np.argsort(lots)[:MAX_EXAMPLES])]
        return Examples(rows[kept], merits[kept])

    def targets(self) -> np.ndarray:
        """Ranks on an exponential scale: any scores look alike, and the best stand far apart."""
        _, level, counts = np.unique(-self.merits, return_inverse=True, return_counts=True)
        return np.asarray(-np.log((counts.cumsum() - counts / 2) / len(self.merits))[level])
