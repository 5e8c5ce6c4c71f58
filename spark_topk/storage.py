"""Files on any Spark file system, reached through the DataFrame API alone."""

from __future__ import annotations

import hashlib
import json
import os
import re
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_topk.errors import InvalidArgumentError

# A session may be set to skip bad files, which here would give wrong answers.
STRICT = {"ignoreMissingFiles": "false", "ignoreCorruptFiles": "false"}


def checked_path(name: str, path: Any) -> str:
    """A path argument as a string with no trailing slash."""
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text.strip("/ "):
        raise InvalidArgumentError(f"{name} must be the path of a folder, not {path!r}.")
    return text.rstrip("/")


def literal(path: str) -> str:
    """Escape `path` for a reader, which would otherwise take it as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def files(spark: SparkSession, pattern: str) -> DataFrame | None:
    """The files below a glob as rows of `path`, `length` and `content`; None if nothing is there.

    As everywhere in Spark, names that start with `_` or `.` are left out.
    """
    reader = spark.read.format("binaryFile").options(recursiveFileLookup="true", **STRICT)
    try:
        # Of a lone path that is not there, Spark would log a stack trace.
        found = reader.load([pattern, pattern])
        found.schema  # noqa: B018 - Spark Connect only looks when it is asked.
    except AnalysisException as error:
        if "PATH_NOT_FOUND" in str(error):
            return None
        raise
    return found


def list_files(spark: SparkSession, path: str) -> list[str]:
    """The addresses of the files at or below `path`."""
    found = files(spark, literal(path))
    return sorted(map(unquote, found.inputFiles())) if found else []


def write_record(spark: SparkSession, path: str, record: dict[str, Any]) -> None:
    """Store JSON and its checksum as one file in a new folder. It appears whole or not at all."""
    body = json.dumps(record, allow_nan=False)
    text = f"{body}\n{hashlib.sha256(body.encode()).hexdigest()}"
    line = spark.range(1, numPartitions=1).select(F.lit(text))
    line.write.text(path, compression="none")


def read_records(spark: SparkSession, path: str) -> list[dict[str, Any]]:
    """Every record below `path`. A damaged one raises ValueError."""
    found = files(spark, literal(path))
    if found is None:
        return []
    try:
        rows = found.select("path", "content").collect()
    except Exception as error:
        if "Checksum" in str(error) or "EOFException" in str(error):
            raise ValueError("a file fails the file system's checksum") from error
        raise
    if len(rows) != len(found.inputFiles()):
        raise ValueError("a file is empty")
    records = []
    for name, content in rows:
        body, _, checksum = bytes(content).rstrip().rpartition(b"\n")
        if hashlib.sha256(body.rstrip()).hexdigest().encode() != checksum:
            raise ValueError(f"{name} fails its checksum")
        records.append(json.loads(body))
    return records


def empty_folder(spark: SparkSession, path: str) -> None:
    """Delete all that is in `path`, by overwriting it with a table that has no partitions."""
    writer = spark.range(0).withColumn("part", F.col("id")).write.partitionBy("part")
    writer.option("partitionOverwriteMode", "static").parquet(path, mode="overwrite")
