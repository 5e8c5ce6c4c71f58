"""The round loop on the driver."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from spark_topk.bandit.rows import MemorySource, Rows, among
from spark_topk.bandit.schedule import round_size
from spark_topk.bandit.search import Search
from spark_topk.bandit.stopping import Limits
from spark_topk.errors import ScorerError, TopKError
from spark_topk.query.checkpoint import Checkpoint, Round
from spark_topk.query.display import LiveView
from spark_topk.query.interrupts import cancel_on_interrupt, uninterrupted
from spark_topk.query.pace import Pace, Timing
from spark_topk.query.query import Query
from spark_topk.query.result import Result
from spark_topk.session import cause_of

log = logging.getLogger("spark_topk")


class Run:
    """A search on Spark. It outlives its limits, so that any of its Results can resume it."""

    def __init__(self, query: Query, search: Search, slots: int) -> None:
        self.query, self.search, self._slots = query, search, slots
        self._checkpoint: Checkpoint | None = None
        self._pace = Pace()
        self._history: list[dict[str, Any]] = []
        self._last_job: tuple[np.ndarray, int | None] = np.empty(0, np.int64), None
        self._scanned = False

    def attach(self, checkpoint: Checkpoint, verify: bool) -> None:
        """Take over what `checkpoint` holds, and save every further round to it."""
        source = self.search.state.sampler.source
        everywhere = np.zeros(len(source.sizes)), np.ones(len(source.sizes))
        saved = checkpoint.open(self._slots, verify)
        scores = {
            row: score
            for past, _ in saved
            if past.scan_unranked is None
            for row, score in zip(past.ids.tolist(), past.scores, strict=True)
        }
        if scores:
            ids = np.sort(list(scores))
            rows = source.fetch(*everywhere, lambda rows: among(rows.ids, ids))
            self.search.observe(rows, [scores[row] for row in rows.ids.tolist()])
        for past, line in saved:
            if past.scan_unranked is not None:
                self._finish(past)
            self._history.append(line)
        self._checkpoint = checkpoint

    def results(self, limits: Limits, started: float) -> Iterator[Result]:
        """A Result after every round. The last one, and only that, has a stop reason."""
        self.search.state.budget = limits.max_rows
        deadline = started + (limits.max_seconds or math.inf)
        origin = started - (self._history[-1]["seconds"] if self._history else 0)
        with LiveView(min(limits.max_rows or math.inf, self.search.eligible)) as view:
            reason = self._stop_reason(limits, deadline)
            while reason is None:
                try:
                    with cancel_on_interrupt(self.query.table.spark), self.query.table.reading():
                        self._round(limits, deadline, origin)
                    reason = self._stop_reason(limits, deadline)
                except KeyboardInterrupt:
                    reason = "interrupted"
                if reason is None:
                    yield view.show(self._result(None))
        if unranked := self.search.rows_unranked:
            log.warning("%d rows had a null or NaN score, and were not ranked.", unranked)
        yield self._result(reason)

    def _stop_reason(self, limits: Limits, deadline: float) -> str | None:
        if self._scanned:
            return "scan"
        reason = limits.reached(self.search, self._recall)
        if reason == "target_recall" and self._scan_is_near(limits, deadline):
            return None  # The exact answer is to be had for little more.
        if reason:
            return reason
        return None if self._affordable(deadline) else "max_seconds"

    def _should_scan(self, limits: Limits, deadline: float) -> bool:
        remaining, left = self.search.remaining, deadline - time.perf_counter()
        return limits.max_rows is None and self._pace.scan_is_quicker(remaining, left)

    def _scan_is_near(self, limits: Limits, deadline: float) -> bool:
        undecided = limits.open_ended and self._pace.one_more_would_tell(self.search.remaining)
        return undecided or self._should_scan(limits, deadline)

    def _affordable(self, deadline: float) -> float:
        return self._pace.affordable(deadline - time.perf_counter(), 2 * self._slots)

    def _round(self, limits: Limits, deadline: float, origin: float) -> None:
        search, pace = self.search, self._pace
        at_least = 2 * self._slots
        if limits.max_rows is None or limits.max_seconds is not None:
            self._time_empty_rounds(deadline)
        if self._should_scan(limits, deadline):
            with self._blame_scorer():
                winners = self.query.scan(self._unscored(), search.heap.threshold)
            return self._record(Round(*winners), None, 0.0, origin)
        if limits.max_rows is None:
            at_least = max(at_least, pace.worthwhile(search.remaining))

        began = time.perf_counter()
        size = min(round_size(search, limits, at_least), max(self._affordable(deadline), 1))
        rows = search.plan(int(size), probe=limits.open_ended and pace.is_leap(size))
        planned = time.perf_counter()
        if not len(rows):
            return None
        unevenness = self.query.table.unevenness(rows.clusters, self._slots)
        tasks = self._slots if pace.needs_spreading(len(rows), unevenness) else None
        with self._blame_scorer():
            scores = self.query.score_rows(rows.ids, tasks)
        seconds = time.perf_counter() - planned
        pace.timings.append(Timing(len(rows), seconds, planned - began))
        self._last_job = rows.ids, tasks
        return self._record(Round(rows.ids, scores), rows, seconds, origin)

    def _unscored(self) -> DataFrame:
        """Where the driver knows the eligible rows, a filter need not be evaluated again."""
        sampler, table = self.search.state.sampler, self.query.table
        if self.query.where and isinstance(sampler.source, MemorySource):
            ids = np.setdiff1d(sampler.source.rows.ids, sampler.scored)
            return table.pick(ids, self.query.score.text)
        return table.without(self.query.eligible, sampler.scored)

    def _time_empty_rounds(self, deadline: float) -> None:
        while self._pace.wants_empty_job(deadline - (began := time.perf_counter())):
            self.query.run_empty_round(*self._last_job)
            self._pace.empty_jobs.append(time.perf_counter() - began)

    def _record(self, scored: Round, rows: Rows | None, seconds: float, origin: float) -> None:
        with uninterrupted():  # Or a round could be half recorded.
            if rows is None:
                self._finish(scored)
            else:
                self.search.observe(rows, scored.scores, seconds)
            best = [score for _, score in self.search.heap.best()]
            line = {
                "round": len(self._history) + 1,
                "rows_scored": self.search.rows_scored,
                "seconds": time.perf_counter() - origin,
                "sum_top_k": float(sum(best)),
                "kth_score": float(best[-1]) if best else math.nan,
                "estimated_recall": self.search.estimate_recall(),
            }
            self._history.append(line)
            if self._checkpoint:
                self._checkpoint.add(len(self._history), scored, line)
        if self._checkpoint:
            self._checkpoint.save()

    def _finish(self, scan: Round) -> None:
        self.search.finish(scan.ids, scan.scores, scan.scan_unranked or 0)
        self._scanned = True

    @contextmanager
    def _blame_scorer(self) -> Iterator[None]:
        try:
            with self.query.table.reading():
                yield
        except TopKError:
            raise
        except Exception as error:
            raise ScorerError(
                f"Scoring failed with {cause_of(error)}\nThe best of the "
                f"{self.search.rows_scored:,} rows scored so far is in this error's .result, "
                "and .result.resume() goes on from there.",
                self._result("error"),
            ) from error

    @property
    def _recall(self) -> float:
        if self.search.exact:
            return 1.0
        return float(self._history[-1]["estimated_recall"]) if self._history else 0.0

    def _result(self, reason: str | None) -> Result:
        search = self.search
        return Result(
            rows_scored=search.rows_scored,
            rows_eligible=search.eligible,
            rows_unranked=search.rows_unranked,
            estimated_recall=self._recall,
            exact=search.exact,
            stop_reason=reason,
            _best=search.heap.best(),
            _history=list(self._history),
            _run=self,
        )
