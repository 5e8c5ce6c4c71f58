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
from spark_topk.index.table import ID, OWN_COLUMNS, POSITION, Table, array_of
from spark_topk.query.expressions import Expression, checked_filter, checked_score
from spark_topk.session import pandas_udf

MAX_LOOKED_UP = 5_000  # Up to this many winners, searching an array is quicker than a join.
_SCORE, _KIND = "_topk_score", "_topk_kind"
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
        found: dict[int, Any] = dict(self.round(ids, slots).collect())
        try:
            return [found[row] for row in ids.tolist()]
        except KeyError:
            raise self.table.damaged("some of its rows cannot be found") from None

    def run_empty_round(self, ids: np.ndarray, slots: int | None) -> None:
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
        if not found:  # Spark lists a cached table's files again when they are overwritten.
            self.table.check_files()
        best = [row for row in found if row[0] >= 0]
        unranked = sum(row.rows for row in found if row[0] == _UNRANKED)
        return np.array([row[0] for row in best], np.int64), [row[1] for row in best], unranked

    def answer(self, best: Sequence[tuple[int, Score]]) -> DataFrame:
        """The whole rows of `best`, in order, beside the scores that they already have."""
        ids = np.array([row for row, _ in best], np.int64)
        rows = self.table.pick(ids)
        if 0 < len(ids) <= MAX_LOOKED_UP:
            position = f"int(array_position({array_of(ids, 'long')}, {ID})) - 1"
            rows = rows.withColumn(POSITION, F.expr(position))
        else:
            rows = rows.join(self.table.listed(ids), ID)
        texts = F.split(F.lit(",".join(score_text(score) for _, score in best)), ",")
        score = texts[F.col(POSITION)].cast(self.score.type)
        ranked = rows.orderBy(POSITION).limit(len(ids)).withColumn(_SCORE, score)
        return ranked.drop(*OWN_COLUMNS, POSITION).withColumnRenamed(_SCORE, self.score_col)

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
