"""What `build`, `query` and `info` do."""

from __future__ import annotations

import json
import math
import os
import sys
from argparse import Namespace
from pathlib import Path

from pyspark.sql import SparkSession

from spark_topk.api import build_index, load_index
from spark_topk.command import tables
from spark_topk.command.models import score_from
from spark_topk.errors import InvalidArgumentError, ScorerError
from spark_topk.query.result import Result

_SEARCH_OPTIONS = (
    *("max_rows", "max_seconds", "target_recall", "where", "ascending", "strategy", "seed"),
    *("score_col", "checkpoint", "verify_checkpoint"),
)


def build(spark: SparkSession, args: Namespace) -> None:
    table = tables.read_table(spark, args.source, args.format, dict(args.option), args.spark_reader)
    mode = "overwrite" if args.overwrite else "error"
    options = {"features": args.features, "clusters": args.clusters, "seed": args.seed}
    print(build_index(table, args.index, mode=mode, **options))


def info(spark: SparkSession, args: Namespace) -> None:
    print(load_index(spark, args.index))


def query(spark: SparkSession, args: Namespace) -> None:
    index = load_index(spark, args.index)
    kind = args.output_format or tables.format_of(args.output or "") or "parquet"
    if args.output:
        tables.check_output(index.df, args.output, kind, args.overwrite)
    report = Path(args.report) if args.report else None
    if report and (report.is_dir() or not os.access(report.parent, os.W_OK)):
        raise InvalidArgumentError(f"--report {args.report!r} must be a file in a writable folder.")
    score = score_from(args, index.df.columns)
    options = {name: getattr(args, name) for name in _SEARCH_OPTIONS}
    try:
        result = index.top_k(score, args.k, **options)
    except ScorerError as error:
        if report and error.result:
            _write_report(report, args, error.result)
        raise ScorerError(str(error).splitlines()[0]) from error
    if report:
        _write_report(report, args, result)
    if args.output:
        tables.write_table(result.df, args.output, kind, args.overwrite)
    else:
        result.df.show(args.k, truncate=100)
    print(result, file=sys.stderr)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt


def _write_report(file: Path, args: Namespace, result: Result) -> None:
    counts = ["rows_scored", "rows_eligible", "rows_unranked", "rounds"]
    report = {"index": args.index, "k": args.k}
    for name in [*counts, "estimated_recall", "exact", "stop_reason"]:
        report[name] = getattr(result, name)
    for name in ["sum_top_k", "kth_score"]:  # JSON has no decimals, NaN or infinity.
        value = getattr(result, name)
        finite = value is not None and math.isfinite(value)
        report[name] = value if isinstance(value, int) else float(value) if finite else None
    report["history"] = json.loads(result.history.to_json(orient="records", double_precision=15))
    file.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
