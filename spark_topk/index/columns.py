"""Which Spark columns can be stored and used as features, and how they reach Python."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_topk import checks
from spark_topk.errors import InvalidArgumentError
from spark_topk.index.raw import Kind
from spark_topk.session import column

RESERVED_PREFIX = "_topk_"
MAX_FEATURES = 2_000
MAX_TEXT = 100
_NUMBERS = (T.NumericType, T.BooleanType)
_TIMES = (T.DateType, T.TimestampType, T.TimestampNTZType)


def check_source(df: Any) -> T.StructType:
    """The schema of `df`, which must be a table that Parquet can hold."""
    if not hasattr(df, "sparkSession") or not hasattr(type(df), "isStreaming"):
        raise InvalidArgumentError(
            f"df must be a Spark DataFrame, not {type(df).__name__}. "
            "Use spark.table(name) or spark.createDataFrame(data)."
        )
    if df.isStreaming:
        raise InvalidArgumentError(
            "A streaming DataFrame cannot be indexed. Build from a batch read, and add new rows "
            "with Index.append inside foreachBatch."
        )
    schema: T.StructType = df.schema
    if not schema.fields:
        raise InvalidArgumentError("The table has no columns. Select at least one.")
    uses = Counter(name.lower() for name in schema.names)
    for field in schema:
        if uses[field.name.lower()] > 1:
            problem = "has the same name as another (letter case aside). Rename one"
        elif field.name.lower().startswith(RESERVED_PREFIX):
            problem = (
                f"starts with {RESERVED_PREFIX!r}, which the index keeps for itself. Rename it"
            )
        elif not _storable(field.dataType):
            problem = f"is {field.dataType.simpleString()}, which Parquet cannot hold. Cast it"
        else:
            continue
        raise InvalidArgumentError(f"Column {field.name!r} {problem}.")
    return schema


def _storable(kind: T.DataType) -> bool:
    if isinstance(kind, T.StructType):
        return bool(kind.fields) and all(_storable(field.dataType) for field in kind)
    if isinstance(kind, T.MapType):
        return _storable(kind.keyType) and _storable(kind.valueType)
    if isinstance(kind, T.ArrayType):
        return _storable(kind.elementType)
    return kind.simpleString() not in ("void", "interval")


def kind_of(data_type: T.DataType) -> Kind | None:
    """How a column of this type is vectorised, if it can be."""
    if isinstance(data_type, _NUMBERS + _TIMES):
        return "number"
    if isinstance(data_type, (T.StringType, T.CharType, T.VarcharType)):
        return "category"
    if isinstance(data_type, T.BinaryType):
        return "image"
    if type(data_type).__name__ == "VectorUDT":
        return "vector"
    while isinstance(data_type, T.ArrayType):
        data_type = data_type.elementType
        if isinstance(data_type, _NUMBERS):
            return "array"
    return None


def choose_features(schema: T.StructType, names: Sequence[str] | None) -> dict[str, Kind]:
    """The kind of each feature: of those named, or else of every column that has one."""
    if names is None:
        chosen = [field.name for field in schema if kind_of(field.dataType)]
    elif isinstance(names, str) or not hasattr(names, "__len__") or not len(names):
        raise InvalidArgumentError(f"features must be a list of column names, not {names!r}.")
    else:
        chosen = [checks.column("feature", name, schema.names) for name in names]
    if len(chosen) > MAX_FEATURES:
        raise InvalidArgumentError(
            f"{len(chosen):,} feature columns are more than the limit of {MAX_FEATURES:,}. "
            "Name fewer in features, or gather them in one array column."
        )
    kinds = {}
    for name in chosen:
        if not (kind := kind_of(schema[name].dataType)):
            raise InvalidArgumentError(
                f"feature {name!r} is {schema[name].dataType.simpleString()}. Features can be "
                "numbers, booleans, dates, timestamps, strings, arrays of numbers, Vectors or "
                "images. Leave it out of features; the index still holds it."
            )
        kinds[name] = kind
    return kinds


def named_like_a_key(name: str) -> bool:
    return bool(re.search(r"(?i:(^|[\W_])(id|uuid|guid|key))$|[a-z]I[dD]$", name))


def feature_input(field: T.StructField) -> Column:
    """The column in the form that `raw.read` takes. No cast here can fail in ANSI mode."""
    value, data_type, kind = column(field.name), field.dataType, kind_of(field.dataType)
    if isinstance(data_type, T.DateType):
        return F.unix_date(value).cast("double")
    if isinstance(data_type, T.TimestampType):
        return value.cast("double")
    if isinstance(data_type, T.TimestampNTZType):
        # Casting to a timestamp would make the number depend on the session's time zone.
        seconds = F.hour(value) * 3600 + F.minute(value) * 60 + F.second(value)
        return F.unix_date(value.cast("date")).cast("double") * 86400 + seconds
    if kind == "number":
        return value.cast("double")
    if kind == "category":
        # In hexadecimal, so that bytes that are not UTF-8 cannot stop Arrow.
        return F.hex(F.substring(value, 1, MAX_TEXT))
    if kind == "vector":
        return F.unwrap_udt(value)
    if isinstance(data_type, T.ArrayType):
        while isinstance(data_type := data_type.elementType, T.ArrayType):
            value = F.flatten(value)
        return value.cast("array<double>")
    return value
