"""Decisions that rest on the clock: what a round can afford, and when a scan is quicker."""

from __future__ import annotations

import math
from dataclasses import dataclass

MAX_LEAP = 20  # times the last round's size
MAX_REACH = 60  # A round's cost is trusted for a scan of this many times its rows.
TYPICAL_ROUNDS = 10
MARGIN = 0.9
NOISE = 0.3  # of a job's fixed cost
SPREAD_SECONDS = 0.5


@dataclass(frozen=True)
class Timing:
    rows: int
    job_seconds: float
    planning_seconds: float


class Pace:
    """Models a round as a fixed cost, plus a cost for each row."""

    def __init__(self) -> None:
        self.timings: list[Timing] = []
        self.empty_job_seconds: float | None = None

    @property
    def _fixed_job(self) -> float:
        quickest = min(timing.job_seconds for timing in self.timings)
        return min(self.empty_job_seconds or 0.0, quickest)

    @property
    def _fixed(self) -> float:
        return self._fixed_job + self.timings[-1].planning_seconds

    @property
    def _per_row(self) -> float:
        # The first round also starts workers and loads the model.
        recent = (self.timings[1:] or self.timings)[-3:]
        seconds = sum(timing.job_seconds - self._fixed_job for timing in recent)
        return max(seconds / sum(timing.rows for timing in recent), 1e-9)

    def worthwhile(self, remaining: int) -> int:
        """The rows at which scoring takes as long as the rest of the job.

        If its time has been lost in the noise so far: enough rows to tell whether a scan is cheap.
        """
        if not self.timings:
            return 0
        last = self.timings[-1].rows
        rows = self._fixed_job / self._per_row
        if last * self._per_row < NOISE * self._fixed_job:
            rows = max(remaining // MAX_REACH + 1, 3 * last)
        return int(min(rows, MAX_LEAP * last))

    def needs_spreading(self, rows: int) -> bool:
        """Whether a round may take long enough to repay the shuffle that evens out its tasks."""
        if not self.timings:
            return True
        last = self.timings[-1]
        if self.empty_job_seconds is not None and rows * self._per_row < NOISE * self._fixed_job:
            return False
        return last.job_seconds * max(rows / last.rows, 1) > SPREAD_SECONDS

    def scan_is_quicker(self, remaining: int, seconds_left: float) -> bool:
        """Whether scoring all `remaining` rows costs less than the rounds that it would save."""
        if not self.timings or remaining > MAX_REACH * self.timings[-1].rows:
            return False
        last = self.timings[-1]
        at_worst = last.job_seconds * max(remaining / last.rows, 1)
        return self._per_row * remaining < TYPICAL_ROUNDS * self._fixed and at_worst < seconds_left

    def affordable(self, seconds_left: float, smallest: int) -> float:
        """The most rows that a round can have and still end in time. Zero means stop."""
        if seconds_left == math.inf:
            return math.inf
        if not self.timings:
            return smallest if seconds_left > 0 else 0
        last = self.timings[-1]
        for_job = MARGIN * seconds_left - last.planning_seconds
        # Beyond the last round's size, assume that all of its time grows with the rows.
        larger = last.rows * min(for_job / last.job_seconds, MAX_LEAP)
        smaller = min((for_job - self._fixed_job) / self._per_row, last.rows)
        return max(int(larger) if larger > last.rows else int(smaller), 0)
