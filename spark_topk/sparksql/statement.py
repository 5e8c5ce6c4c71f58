"""`spark_topk.sql`: a SQL statement answered by a search."""

from __future__ import annotations

from functools import cache
from typing import Any

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_topk import checks
from spark_topk.errors import InvalidArgumentError
from spark_topk.query.result import Result
from spark_topk.session import cause_of, quoted
from spark_topk.sparksql import views
from spark_topk.sparksql.parser import parse, refusal
from spark_topk.sparksql.rewrite import (
    expand_stars,
    find_score,
    has_generator,
    replace_score,
    shared_model,
)

OPTIONS = (
    *("max_rows", "max_seconds", "target_recall", "strategy", "seed"),
    *("warm_start", "checkpoint", "verify_checkpoint"),
)
_SCORE = "_topk_result"


def sql(spark: SparkSession, query: str, **limits: Any) -> DataFrame:
    """Answer `SELECT ... FROM view [WHERE ...] ORDER BY score LIMIT k` from a registered index.

    `limits` are as for `Index.top_k`. A statement of any other form is refused with the reason.

        index.register("listings")
        sql(spark, "SELECT id, valuation(mileage) AS v FROM listings ORDER BY v DESC LIMIT 250")
    """
    return run_statement(spark, query, **limits)[0]


def run_statement(spark: SparkSession, query: str, **limits: Any) -> tuple[DataFrame, Result]:
    for name in limits:
        checks.one_of("A limit's name", name, OPTIONS)
    if not isinstance(query, str):
        raise InvalidArgumentError(f"query must be SQL text, not {type(query).__name__}.")
    statement = parse(query)
    index = views.index_behind(spark, statement.view)
    columns = index.df.columns
    try:
        names = spark.sql(query).columns  # Analysed only: Spark vouches for it, and names columns.
    except (AnalysisException, ParseException) as error:
        raise InvalidArgumentError(f"Spark rejects the statement: {cause_of(error)}") from error

    items = expand_stars(statement.items, columns)
    score = find_score(statement, items, columns)
    outputs = replace_score(items, columns, score, _SCORE)

    @cache
    def is_model(name: str) -> bool:
        """Anything but one of Spark's own functions."""
        if name.startswith("ai_") or not spark.catalog.functionExists(quoted(name)):
            return name.startswith("ai_")
        made_by = spark.catalog.getFunction(quoted(name)).className or ""
        return not made_by.startswith("org.apache.spark.sql.catalyst.")

    if statement.where and (model := shared_model(score, statement.where, is_model)):
        raise refusal(f"WHERE calls {model}, which would score every row. Filter the result")
    for output in outputs:
        if model := shared_model(score, output, is_model):
            raise refusal(f"the select list would call {model} again. Select the ORDER BY key")

    aliases = [f" AS {quoted(item.alias)}" if item.alias else "" for item in items]
    outputs = [output + alias for output, alias in zip(outputs, aliases, strict=True)]
    try:
        # Beside the score, an aggregate fails to resolve.
        rows = index.df.withColumn(_SCORE, F.expr(score))
        row_wise = len(rows.selectExpr(*outputs, _SCORE).columns) == len(names) + 1
    except AnalysisException:
        row_wise = False
    if not row_wise or has_generator(items):
        raise refusal("its select list does not give one row of values for each row of the view")

    result = index.top_k(
        score,
        statement.k,
        where=statement.where,
        ascending=statement.ascending,
        score_col=_SCORE,
        **limits,
    )
    return result.df.selectExpr(*outputs).toDF(*names), result
