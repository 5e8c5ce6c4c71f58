"""CSV and JSON lines files as DataFrames. Every line is checked before any long job starts.

The executors parse the files in Python, because Spark's readers cannot skip a title or read most
code pages, and turn much of what they do not understand into nulls.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any, TypeVar

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_topk import checks, storage
from spark_topk.command import json_lines
from spark_topk.command.csv_rows import CsvRows
from spark_topk.command.csv_types import Profile, Reading, readings
from spark_topk.command.decoding import decode
from spark_topk.errors import InvalidArgumentError

MAX_FILE_BYTES = 250_000_000
BATCH_ROWS = 10_000
CSV_OPTIONS = (
    *("encoding", "sep", "quote", "escape", "comment", "header", "skipRows"),
    *("nullValue", "decimal", "dateFormat", "text", "totalRow"),
)

Found = TypeVar("Found")


def read_csv(spark: SparkSession, path: str, given: Mapping[str, str]) -> DataFrame:
    options = _checked(given, CSV_OPTIONS)
    files = _files(spark, path)
    null = options.get("nullvalue", "")

    def profile(name: str, text: str) -> tuple[list[str], str, list[Profile]]:
        rows = CsvRows(text, options)
        profiles = [Profile() for _ in rows.header]
        for line, fields in rows:
            for column, field in zip(profiles, fields, strict=True):
                if (value := field.strip()) and value != null:
                    column.see(value, name, line)
        return rows.header, rows.separator, profiles

    (header, separator, profiles), *others = _inspect(files, options, profile)
    for other_header, _, other_profiles in others:
        if other_header != header:
            raise InvalidArgumentError(
                f"The files have different headers: {header}, {other_header}."
            )
        for total, more in zip(profiles, other_profiles, strict=True):
            total.merge(more)
    if len(set(header)) < len(header):
        raise InvalidArgumentError(f"The header repeats a name: {header}. Rename one.")
    plan = readings(dict(zip(header, profiles, strict=True)), separator, options)

    def values(text: str) -> Iterator[list[str | None]]:
        for _, fields in CsvRows(text, options):
            stripped = zip(plan, map(str.strip, fields), strict=True)
            yield [how.clean(value) if value and value != null else None for how, value in stripped]

    texts = _parse(files, options, values, len(header))
    typed = [_cast(f"c{place}", how) for place, how in enumerate(plan)]
    for place, how in enumerate(plan):
        if how.type in ("date", "timestamp"):
            text = F.col(f"c{place}")
            if bad := texts.where(text.isNotNull() & typed[place].isNull()).select(text).first():
                raise InvalidArgumentError(
                    f"Column {header[place]!r} has {bad[0]!r}, which is not a {how.type} of the "
                    f"form {how.pattern or 'yyyy-MM-dd'}. Mend it, or set --option dateFormat=."
                )
    return texts.select(*typed).toDF(*header)


def read_json_lines(spark: SparkSession, path: str, given: Mapping[str, str]) -> DataFrame:
    options = _checked(given, ("encoding",))
    files = _files(spark, path)
    found = _inspect(files, options, lambda _, text: json_lines.specimens(text))
    specimens = dict.fromkeys(line for lines in found for line in lines)
    if not specimens:
        raise InvalidArgumentError(f"There are no records in {path!r}.")
    inferred = spark.range(1).select(F.schema_of_json(F.lit(f"[{','.join(specimens)}]")))
    schema = inferred.collect()[0][0].removeprefix("ARRAY<").removesuffix(">")
    texts = _parse(files, options, lambda text: ([line] for _, line in json_lines.lines(text)), 1)
    return texts.select(F.from_json("c0", schema, {"mode": "FAILFAST"}).alias("row")).select(
        "row.*"
    )


def _checked(given: Mapping[str, str], known: tuple[str, ...]) -> dict[str, str]:
    options = {name.lower(): value.replace(r"\t", "\t") for name, value in given.items()}
    for name in given:
        if name.lower() not in map(str.lower, known):
            raise InvalidArgumentError(
                f"There is no option {name!r}; the options are {', '.join(known)}. "
                "To use Spark's own reader and its options, pass --spark-reader."
            )
    for name, shortest in {"sep": 1, "quote": 0, "escape": 1}.items():
        if not shortest <= len(options.get(name, "x")) <= 1:
            raise InvalidArgumentError(f"Option {name} must be one character.")
    if not options.get("skiprows", "0").isdecimal():
        raise InvalidArgumentError("Option skipRows must be a whole number.")
    checks.one_of("Option decimal", options.get("decimal", "."), [".", ","])
    checks.one_of("Option header", options.get("header", "true").lower(), ["true", "false"])
    checks.one_of("Option totalRow", options.get("totalrow", "keep"), ["keep", "drop"])
    return options


def _files(spark: SparkSession, path: str) -> DataFrame:
    # A name such as "sales [final].csv" is a name first, and a glob only if no file has it.
    files = storage.files(spark, storage.literal(path)) or storage.files(spark, path)
    largest = files.agg(F.max("length")).collect()[0][0] if files else None
    if files is None or not largest:
        raise InvalidArgumentError(f"There is no file with anything in it at {path!r}.")
    if largest > MAX_FILE_BYTES:
        raise InvalidArgumentError(
            f"A file at {path!r} is over {MAX_FILE_BYTES // 10**6} MB, and files are checked whole "
            "in memory. Split it, or pass --spark-reader to use Spark's own reader."
        )
    return files.select("path", "content")


def _inspect(
    files: DataFrame, options: Mapping[str, str], look: Callable[[str, str], Found]
) -> list[Found]:
    """`look(name, text)` of each file. What is wrong with a file is raised here, on the driver."""

    def each(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for path, content in batch.itertuples(index=False):
                found: Any
                try:
                    found = look(path.rpartition("/")[2], decode(content, options.get("encoding")))
                except (InvalidArgumentError, OSError, EOFError) as error:
                    found = InvalidArgumentError(f"Cannot read {path}: {error}.")
                yield pd.DataFrame({"path": [path], "found": [pickle.dumps(found)]})

    rows = sorted(files.mapInPandas(each, "path string, found binary").collect())
    results = [pickle.loads(row.found) for row in rows]
    for result in results:
        if isinstance(result, InvalidArgumentError):
            raise result
    return results


def _parse(
    files: DataFrame, options: Mapping[str, str], parse: Callable[[str], Iterator[Any]], width: int
) -> DataFrame:
    """The rows that `parse` finds in each file, as string columns c0, c1 and so on."""
    names = [f"c{place}" for place in range(width)]

    def each(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for content in batch["content"]:
                rows = parse(decode(content, options.get("encoding")))
                while some := list(islice(rows, BATCH_ROWS)):
                    yield pd.DataFrame(some, columns=names, dtype=object)

    return files.mapInPandas(each, ", ".join(f"{name} string" for name in names))


def _cast(name: str, how: Reading) -> Column:
    if how.pattern:
        return F.try_to_timestamp(name, F.lit(how.pattern)).cast(how.type)
    return F.expr(f"try_cast({name} AS {how.type})")
