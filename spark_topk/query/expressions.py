"""The user's score and filter, checked on the driver before any job starts."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_topk import checks
from spark_topk.errors import InvalidArgumentError
from spark_topk.index.columns import RESERVED_PREFIX
from spark_topk.session import cause_of, is_column


@dataclass(frozen=True, eq=False)
class Expression:
    """A column that is computed from one row. `text` is how Spark prints it."""

    column: Column
    type: T.DataType
    text: str


def checked_score(score: Any, rows: DataFrame) -> Expression:
    expression = _checked("score", score, rows)
    if not isinstance(expression.type, (T.NumericType, T.BooleanType)):
        raise InvalidArgumentError(
            f"score must be a number or a boolean, but it is {expression.type.simpleString()}. "
            "Give the UDF a numeric return type, cast the value, or pick one element of it."
        )
    return expression


def checked_filter(where: Any, rows: DataFrame) -> Expression:
    expression = _checked("where", where, rows)
    if not isinstance(expression.type, T.BooleanType):
        raise InvalidArgumentError(
            f"where must be a condition, but it is {expression.type.simpleString()}. "
            "Compare it with something, as in 'year > 2015'."
        )
    return expression


def _checked(role: str, given: Any, rows: DataFrame) -> Expression:
    if not (isinstance(given, str) or is_column(given)):
        hint = " Call it on its input columns: scorer('a', 'b')." if callable(given) else ""
        raise InvalidArgumentError(
            f"{role} must be a Spark Column or a SQL expression, not {type(given).__name__}.{hint}"
        )
    try:
        column = F.expr(given) if isinstance(given, str) else given
        value, printed = rows.select(column.alias("value"), F.isnull(column)).schema.fields
    except (AnalysisException, ParseException, ValueError) as error:
        raise _explained(role, error, rows) from error
    if RESERVED_PREFIX in printed.name:
        raise InvalidArgumentError(
            f"{role} uses * or a column of the index's own. Name the columns that it needs, "
            "as in struct(*index.df.columns)."
        )
    if re.search(r" (ASC|DESC) NULLS (FIRST|LAST) IS NULL\)$", printed.name):
        raise InvalidArgumentError(f"{role} must not have .asc() or .desc(). Use ascending=.")
    try:
        # Spark allows in a filter just what is computed from a single row.
        rows.where(F.isnull(column)).schema  # noqa: B018
    except AnalysisException as error:
        raise _not_row_wise(role) from error
    return Expression(column, value.dataType, printed.name)


def _not_row_wise(role: str) -> InvalidArgumentError:
    return InvalidArgumentError(
        f"{role} must give one value from one row, so it cannot be an aggregate, a window function "
        "or a generator. Compute that as a column before building the index."
    )


def _explained(role: str, error: Exception, rows: DataFrame) -> InvalidArgumentError:
    cause = cause_of(error)
    own = [name for name in rows.columns if not name.startswith(RESERVED_PREFIX)]
    if "UNRESOLVED_COLUMN" in cause and (name := re.search(r"name `(.*?)` cannot be", cause)):
        checks.column(f"in {role},", name[1].replace("`.`", ".").replace("``", "`"), own)
        cause = f"a name with a dot goes in backticks. {cause}"
    if "GENERATOR" in cause or "MISSING_GROUP_BY" in cause:
        return _not_row_wise(role)
    if "MISSING_ATTRIBUTES" in cause or "CANNOT_RESOLVE_DATAFRAME_COLUMN" in cause:
        cause = "it is tied to another DataFrame. Write 'name' or col('name') for df['name']."
    return InvalidArgumentError(f"{role} cannot be used: {cause}")
