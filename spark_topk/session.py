"""What differs among classic Spark, Spark Connect and their versions."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F


def spark_context(spark: SparkSession) -> Any:
    """The SparkContext, or None where there is none or it is out of bounds."""
    try:
        return spark.sparkContext
    except Exception:  # Each platform refuses with an error of its own.
        return None


def task_slots(spark: SparkSession) -> int:
    """How many tasks can run at once."""
    if context := spark_context(spark):
        return int(context.defaultParallelism)
    # Spark cuts a range into that many partitions.
    parts = spark.range(2**16).select(F.spark_partition_id().alias("part"))
    return int(parts.tail(1)[0].part) + 1


def pandas_udf(function: Callable[..., Any], return_type: str) -> Any:
    """PySpark's type stubs lack the form in which the function's hints give the kind of UDF."""
    return F.pandas_udf(function, return_type)  # type: ignore[call-overload]


def quoted(name: str) -> str:
    """`name` as a SQL identifier, whatever characters it holds."""
    return "`" + name.replace("`", "``") + "`"


def column(name: str) -> Column:
    """The column of exactly this name. To `F.col`, a dot would mean a struct field."""
    return F.col(quoted(name))


def is_column(value: Any) -> bool:
    """Before Spark 4, classic and Connect columns have no class in common."""
    return any(kind.__name__ == "Column" for kind in type(value).__mro__)


def cause_of(error: BaseException) -> str:
    """The line of a Spark error that says what went wrong: for a UDF, the user's own exception."""
    text = str(error).strip() or type(error).__name__
    if "Traceback (most recent call last)" in text:
        traceback = text.rpartition("Traceback (most recent call last)")[2]
        if found := re.search(r"^\S.*", traceback.partition("\n")[2], re.MULTILINE):
            return found.group()
    failure = re.search(r"most recent failure: .*?\): (.*)", text)
    return failure.group(1) if failure else text.splitlines()[0]
