"""A checked query, and the Spark jobs that score it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_topk import checks
from spark_topk.bandit.heap import HUGE, Score
from spark_topk.errors import InvalidArgumentError
from spark_topk.index.table import ID, Table
from spark_topk.query.expressions import Expression, checked_filter, checked_score
from spark_topk.session import column, pandas_udf

_SCORE, _RANK, _KIND = "_topk_score", "_topk_rank", "_topk_kind"
_BEATEN, _UNRANKED = -1, -2


@dataclass(frozen=True, eq=False)
class Query:
    table: Table
    score: Expression
    where: Expression | None
    k: int
    ascending: bool
    score_col: str

    @classmethod
    def checked(
        cls, table: Table, score: Any, where: Any, k: Any, ascending: Any, score_col: Any
    ) -> Query:
        k = checks.whole("k", k, 1, checks.MAX_K)
        if not isinstance(ascending, (bool, np.bool_)):
            raise InvalidArgumentError(f"ascending must be True or False, not {ascending!r}.")
        checks.new_column(score_col, table.schema.names)
        condition = None if where is None else checked_filter(where, table.rows)
        return cls(
            table, checked_score(score, table.rows), condition, k, bool(ascending), score_col
        )

    def with_score(self, score: Any) -> Query:
        """The same query with a repaired scorer."""
        repaired = checked_score(score, self.table.rows)
        if repaired.type != self.score.type:
            raise InvalidArgumentError(
                f"The new score is {repaired.type.simpleString()}, and the scores so far are "
                f"{self.score.type.simpleString()}. Cast it, or start a new search."
            )
        return dataclasses.replace(self, score=repaired)

    @property
    def eligible(self) -> DataFrame:
        return self.table.rows.where(self.where.column) if self.where else self.table.rows

    def round(self, ids: np.ndarray, slots: int | None, score: Column | None = None) -> DataFrame:
        """The job that scores `ids`, spread evenly over `slots` tasks if that is given.

        Nothing may filter or sort on the score here: Spark could then call the scorer twice.
        """
        picked = self.table.pick(ids, self.score.text)
        if slots:
            picked = picked.repartition(min(slots, len(ids)))
        return picked.select(ID, (self.score.column if score is None else score).alias(_SCORE))

    def score_rows(self, ids: np.ndarray, slots: int | None) -> list[Score | None]:
        found = {row[0]: row[1] for row in self.round(ids, slots).collect()}
        try:
            return [found[row] for row in ids.tolist()]
        except KeyError:
            raise self.table.damaged("some of its rows cannot be found") from None

    def run_empty_round(self, ids: np.ndarray, slots: int) -> None:
        """Do all that scoring `ids` takes, except to call the scorer."""

        def nothing(values: pd.Series) -> pd.Series:
            return values

        self.round(ids, slots, pandas_udf(nothing, "long")(ID)).collect()

    def scan(self, rows: DataFrame, threshold: float) -> tuple[np.ndarray, list[Score | None], int]:
        """Score all of `rows` in one pass.

        Returns the ids and scores of the best k, and how many scores were null or NaN.
        """
        rest = rows.select(ID, self.score.column.alias(_SCORE))
        score = F.col(_SCORE)
        merit = -score.cast("double") if self.ascending else score.cast("double")
        contends = merit >= (threshold if threshold > -HUGE else -math.inf)
        kind = F.when(merit.isNull() | F.isnan(merit), _UNRANKED).when(contends, F.col(ID))
        groups = rest.groupBy(kind.otherwise(_BEATEN).alias(_KIND)).agg(
            F.max(score).alias(_SCORE), F.count("*").alias("rows")
        )
        order = [F.col(_KIND) >= 0, score.asc() if self.ascending else score.desc(), F.col(_KIND)]
        found = groups.orderBy(*order).limit(self.k + 2).collect()
        best = [row for row in found if row[0] >= 0]
        unranked = sum(row.rows for row in found if row[0] == _UNRANKED)
        return np.array([row[0] for row in best], np.int64), [row[1] for row in best], unranked

    def answer(self, best: Sequence[tuple[int, Score]]) -> DataFrame:
        """The whole rows of `best`, in order, beside the scores that they already have."""
        ids = np.array([row for row, _ in best], np.int64)
        entries = F.lit(",".join(f"{row} {score_text(score)}" for row, score in best) or None)
        exploded = F.posexplode(F.split(entries.cast("string"), ",")).alias(_RANK, "entry")
        fields = F.split("entry", " ")
        scores = (
            self.table.spark.range(1, numPartitions=1)
            .select(exploded)
            .select(
                _RANK,
                fields[0].cast("long").alias(ID),
                fields[1].cast(self.score.type).alias(_SCORE),
            )
        )
        ranked = self.table.pick(ids).join(F.broadcast(scores), ID).orderBy(_RANK).limit(len(best))
        own = map(column, self.table.schema.names)
        return ranked.select(*own, F.col(_SCORE).alias(self.score_col))

    def parse_score(self, text: str | None) -> Score | None:
        """The reverse of `score_text`."""
        if text is None:
            return None
        if isinstance(self.score.type, T.BooleanType):
            return text == "True"
        if isinstance(self.score.type, T.DecimalType):
            return Decimal(text)
        return int(text) if isinstance(self.score.type, T.IntegralType) else float(text)


def score_text(score: Score) -> str:
    """A score as text that Spark and Python both read back exactly."""
    return format(score, "f") if isinstance(score, Decimal) else repr(score)
