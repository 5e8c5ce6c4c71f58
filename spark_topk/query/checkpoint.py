"""A search saved round by round, so that a killed job can take it up again."""

from __future__ import annotations

import re
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from spark_topk import storage
from spark_topk.bandit.heap import HUGE, Score
from spark_topk.errors import CheckpointError
from spark_topk.query.query import Query, score_text

FORMAT_VERSION = 1
SPOT_CHECK_ROWS = 8
_OWN_FILE = re.compile(r"/topk-round-\d+-[0-9a-f]+/[^/]+$")


@dataclass(frozen=True, eq=False)
class Round:
    """Rows and their scores. Of a scan only the winners are kept, with a count of the unranked."""

    ids: np.ndarray
    scores: list[Score | None]
    scan_unranked: int | None = None


class Checkpoint:
    """Record 0 says which query this is. Record n holds round n and its line of the history."""

    def __init__(self, path: str, query: Query) -> None:
        self._path, self._query, self._spark = path, query, query.table.spark
        self._unsaved: list[dict[str, Any]] = []
        manifest = query.table.manifest
        self._identity = {
            "format version": FORMAT_VERSION,
            "index": [segment.id for segment in manifest.segments],
            "score": [query.score.text, query.score.type.simpleString()],
            "where": query.where and query.where.text,
            "k": query.k,
            "ascending": query.ascending,
        }

    def open(self, slots: int, verify: bool) -> list[tuple[Round, dict[str, Any]]]:
        """The rounds saved so far, each with its line of the history."""
        records = self._read()
        scorer = self._query.table.rows.select(self._query.score.column).semanticHash()
        if not records:
            self._unsaved.append({"round": 0, "query": self._identity, "scorer": scorer})
            self.save()
            return []
        if differing := [k for k, v in self._identity.items() if records[0]["query"].get(k) != v]:
            raise self._refusal(f"was saved with another {' and '.join(differing)}")
        rounds = [
            Round(
                np.array(r["ids"], np.int64),
                list(map(self._query.parse_score, r["scores"])),
                r["scan"],
            )
            for r in records[1:]
        ]
        if verify and rounds and scorer != records[0]["scorer"]:
            self._spot_check(rounds, slots)
        lines = ({name: float(v) for name, v in r["history"].items()} for r in records[1:])
        return list(zip(rounds, lines, strict=True))

    def add(self, number: int, scored: Round, history: dict[str, Any]) -> None:
        """Note a round, for the next `save`."""
        self._unsaved.append(
            {
                "round": number,
                "ids": scored.ids.tolist(),
                "scores": [None if s is None else score_text(s) for s in scored.scores],
                "scan": scored.scan_unranked,
                "history": {name: repr(float(value)) for name, value in history.items()},
            }
        )

    def save(self) -> None:
        while self._unsaved:
            record = self._unsaved[0]
            folder = f"{self._path}/topk-round-{record['round']:06}-{uuid.uuid4().hex[:8]}"
            storage.write_record(self._spark, folder, record)
            del self._unsaved[0]

    def _read(self) -> list[dict[str, Any]]:
        for address in storage.list_files(self._spark, self._path):
            if not _OWN_FILE.search(address):
                raise self._refusal(f"holds other files, such as {address!r}")
        try:
            records = storage.read_records(self._spark, self._path)
        except ValueError as error:
            raise self._refusal(f"is damaged: {error}") from error
        by_round = {record["round"]: record for record in records}
        if any(record != by_round[record["round"]] for record in records):
            raise self._refusal("was written by two searches at once")
        if sorted(by_round) != list(range(len(by_round))):
            raise self._refusal("is damaged: a round is missing")
        return [by_round[number] for number in sorted(by_round)]

    def _spot_check(self, rounds: list[Round], slots: int) -> None:
        """A retrained model looks the same in a plan, so score a few saved rows again."""
        ids = np.concatenate([saved.ids for saved in rounds])
        then = _finite([score for saved in rounds for score in saved.scores])
        ends = np.linspace(0, len(ids) - 1, SPOT_CHECK_ROWS).astype(int)
        picks = np.unique(np.argsort(then)[ends])
        now = _finite(self._query.score_rows(ids[picks], slots))
        # Batches of another size change a model's last digits.
        scale = np.abs(then[np.abs(then) < HUGE]).max(initial=0)
        if not np.allclose(now, then[picks], rtol=1e-4, atol=1e-6 * scale):
            raise self._refusal(
                "holds scores that this scorer does not give. If the model is the same but "
                "random, pass verify_checkpoint=False"
            )

    def _refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint at {self._path!r} {reason}. To start afresh, give a new path."
        )


def _finite(scores: list[Score | None]) -> np.ndarray:
    return np.asarray(np.nan_to_num(np.array(scores, float), nan=-HUGE, posinf=HUGE, neginf=-HUGE))
