"""The tables that the command reads and writes."""

from __future__ import annotations

import re
from collections.abc import Mapping

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from spark_topk import storage
from spark_topk.command.text_tables import read_csv, read_json_lines
from spark_topk.errors import InvalidArgumentError
from spark_topk.index.layout import DATA
from spark_topk.session import cause_of

_ENDINGS = {"parquet": "parquet", "orc": "orc", "csv": "csv", "tsv": "csv"}
_ENDINGS |= dict.fromkeys(["json", "jsonl", "ndjson"], "json")
_SPARK_DEFAULTS = {
    "csv": {"header": "true", "inferSchema": "true", "escape": '"', "mode": "FAILFAST"},
    "json": {"mode": "FAILFAST"},
}


def format_of(path: str) -> str | None:
    ending = re.search(r"\.(\w+)(?:\.gz|\.bz2)?$", path.lower().rstrip("/"))
    return _ENDINGS.get(ending[1]) if ending else None


def read_table(
    spark: SparkSession, source: str, kind: str | None, options: Mapping[str, str], native: bool
) -> DataFrame:
    """Without a `kind`, it follows from the names of the files, and failing files it is a table."""
    try:
        found = [] if kind else storage.list_files(spark, source)
        kind = kind or format_of(found[0] if found else source)
        if kind is None and (found or "/" in source):
            problem = "Pass --format for" if found else "There are no files at"
            raise InvalidArgumentError(f"{problem} {source!r}.")
        if kind in ("csv", "json") and not native:
            return (read_csv if kind == "csv" else read_json_lines)(spark, source, options)
        reader = spark.read.options(**_SPARK_DEFAULTS.get(kind or "", {})).options(**options)
        if kind in (None, "table"):
            table = reader.table(source)
        else:
            table = reader.load(storage.literal(source) if found else source, kind)
        table.schema  # noqa: B018 - Spark Connect only looks when it is asked.
    except AnalysisException as error:
        raise InvalidArgumentError(f"Cannot read {source!r}: {cause_of(error)}") from error
    return table


def check_output(like: DataFrame, path: str, kind: str, overwrite: bool) -> None:
    """Refuse now, and not after the search, an output that could not or must not be written."""
    folder = re.escape(path.rstrip("/").rpartition("/")[2])
    for address in storage.list_files(like.sparkSession, path):
        if f"/{DATA}/" in address or not re.search(f"/{folder}/part-[^/]*$", address):
            raise InvalidArgumentError(
                f"--output {path!r} holds other files, such as {address!r}. Choose another folder."
            )
    if not overwrite and storage.files(like.sparkSession, storage.literal(path)):
        raise InvalidArgumentError(
            f"--output {path!r} exists. Choose another, or pass --overwrite."
        )
    for field in like.schema if kind == "csv" else []:
        if not isinstance(field.dataType, T.AtomicType) or field.dataType == T.BinaryType():
            raise InvalidArgumentError(
                f"CSV cannot hold column {field.name!r}. Choose another --output-format."
            )


def write_table(rows: DataFrame, path: str, kind: str, overwrite: bool) -> None:
    options = {"header": "true", "escape": '"'} if kind == "csv" else {}
    options |= {"ignoreLeadingWhiteSpace": "false", "ignoreTrailingWhiteSpace": "false"}
    rows.write.options(**options).save(path, kind, "overwrite" if overwrite else "error")
