"""Decisions that rest on the clock: what a round can afford, and when a scan is quicker."""

from __future__ import annotations

import math
from dataclasses import dataclass

from spark_topk.bandit.schedule import MAX_ROUND

MIN_LEAP, MAX_LEAP = 3, 20  # times the last round's size
MAX_REACH = 60  # A round's cost is trusted for a scan of this many times its rows.
TYPICAL_ROUNDS = 10
MARGIN = 0.9
NOISE = 0.5  # of a job's fixed cost. It also covers what a scorer spends once in each task.
HANDLING_SECONDS = 5e-6  # A round spends at least this to name and collect a row. A scan does not.
FAIRLY_EVEN = 0.25
SHUFFLE_SECONDS = 0.2
COLD_START_SECONDS = 0.5  # Starting Python workers takes at least this.


@dataclass(frozen=True)
class Timing:
    rows: int
    job_seconds: float
    planning_seconds: float


class Pace:
    """Models a round as a fixed cost, plus a cost for each row."""

    def __init__(self) -> None:
        self.timings: list[Timing] = []
        self.empty_jobs: list[float] = []

    @property
    def _fixed_job(self) -> float:
        quickest = min(timing.job_seconds for timing in self.timings)
        return min(min(self.empty_jobs, default=0.0), quickest)

    @property
    def _fixed(self) -> float:
        return self._fixed_job + self.timings[-1].planning_seconds

    @property
    def _per_row(self) -> float:
        # The first round also starts workers and loads the model.
        recent = (self.timings[1:] or self.timings)[-3:]
        seconds = sum(timing.job_seconds - self._fixed_job for timing in recent)
        return max(seconds / sum(timing.rows for timing in recent), 1e-9)

    def _least_per_row(self, timing: Timing) -> float:
        """What a round shows of the cost of a row, beyond what noise could account for."""
        beyond = timing.job_seconds - (1 + NOISE) * self._fixed_job
        return max(beyond / timing.rows - HANDLING_SECONDS, 1e-12)

    def _looks_cheap(self, timing: Timing, remaining: int) -> bool:
        return self._least_per_row(timing) * remaining < TYPICAL_ROUNDS * self._fixed

    def wants_empty_job(self, seconds_left: float) -> bool:
        """Whether to time a round without its scorer, now that the first has warmed Spark up.

        If the scorer is no pandas UDF, that job has to start the workers, and is timed again.
        """
        if not self.timings or seconds_left < 3 * self.timings[-1].job_seconds:
            return False
        slow = any(seconds > COLD_START_SECONDS for seconds in self.empty_jobs)
        return len(self.empty_jobs) < (2 if slow else 1)

    def worthwhile(self, remaining: int) -> int:
        """The rows at which scoring takes as long as the rest of the job.

        If its time has been lost in the noise so far: enough rows to tell whether a scan is cheap.
        """
        if not self.timings:
            return 0
        last = self.timings[-1]
        rows = self._fixed_job / self._least_per_row(last)
        telling = max(remaining // MAX_REACH + 1, MIN_LEAP * last.rows)
        return int(min(rows, telling, MAX_LEAP * last.rows))

    def is_leap(self, rows: float) -> bool:
        """Whether a round is so much larger than the last that it mainly times the scorer."""
        return bool(self.timings) and rows >= MIN_LEAP * self.timings[-1].rows

    def needs_spreading(self, rows: int, unevenness: float) -> bool:
        """Whether a round would leave slots idle for longer than a shuffle takes.

        `unevenness` is about how far its largest task would exceed the mean, as a share of that.
        """
        if not self.timings or unevenness == math.inf:
            return unevenness > FAIRLY_EVEN
        return rows * self._least_per_row(self.timings[-1]) * unevenness > SHUFFLE_SECONDS

    def scan_is_quicker(self, remaining: int, seconds_left: float) -> bool:
        """Whether scoring all `remaining` rows costs less than the rounds that it would save."""
        # Delays only ever add time, so one quick round outweighs the slow ones around it.
        return any(
            remaining <= MAX_REACH * timing.rows
            and self._looks_cheap(timing, remaining)
            and timing.job_seconds * max(remaining / timing.rows, 1) < seconds_left
            for timing in self.timings[-2:]
        )

    def one_more_would_tell(self, remaining: int) -> bool:
        """Whether a scan may yet prove quicker, after one round that is large enough to show it."""
        return any(
            timing.rows < remaining / MAX_REACH < min(MAX_LEAP * timing.rows, MAX_ROUND)
            and self._looks_cheap(timing, remaining)
            for timing in self.timings[-2:]
        )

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
