"""What all but the scorer costs, on flights. Run: python -m benchmarks.overheads"""

from __future__ import annotations

from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_topk
from benchmarks import report
from benchmarks.datasets import FLIGHT_FEATURES
from benchmarks.on_spark import (
    K,
    flights_table,
    median_seconds,
    precision,
    row_by_row,
    scan,
    session,
    timed,
)
from spark_topk.query.pace import Pace

RUNS = 7


def empty_job(spark: SparkSession) -> Callable[[], float]:
    """A function that times a job with a pandas UDF that does nothing, one task to a core."""

    def nothing(ids: pd.Series) -> pd.Series:
        return ids

    udf, cores = F.pandas_udf(nothing, "long"), spark.sparkContext.defaultParallelism
    return lambda: median_seconds(lambda: spark.range(cores).select(udf("id")).collect(), 5)


def build(table: DataFrame, folder: str) -> spark_topk.Index:
    def index() -> spark_topk.Index:
        return spark_topk.build_index(
            table, f"{folder}/i", features=FLIGHT_FEATURES, mode="overwrite"
        )

    def rewrite() -> None:
        table.write.partitionBy("month").parquet(f"{folder}/plain", mode="overwrite")

    rewrite()
    built = index()
    ours, plain = np.median([(timed(index)[0], timed(rewrite)[0]) for _ in range(3)], axis=0)
    cells = {
        "Build": f"{ours:.1f} s",
        "Plain rewrite": f"{plain:.2f} s",
        "Ratio": f"**{ours / plain:.1f}**",
    }
    report.publish("build", [cells | {"Target": 8}])
    return spark_topk.load_index(table.sparkSession, built.path)


def budgets(
    table: DataFrame, index: spark_topk.Index, scores: dict[str, tuple[Column, float]]
) -> None:
    rows = []
    for name, (score, share) in scores.items():
        truth, limit = scan(table, score), int(share * index.rows)
        results = [index.top_k(score, K, max_rows=limit, seed=seed) for seed in range(5)]
        found = [precision([row.score for row in r.df.collect()], truth) for r in results]
        rows.append(
            {"Workload": name, "`max_rows`": f"{share:.0%}", "Precision": f"{np.median(found):.3f}"}
        )
    report.publish("budgets-on-spark", rows)


def rounds(table: DataFrame, score: Column, folder: str, empty: Callable[[], float]) -> None:
    """The scorer is a pandas UDF that takes a model's inputs, and hands back its stored score."""

    def stored(scores: pd.Series, *_: pd.Series) -> pd.Series:
        return scores

    table.withColumn("risk", score).write.parquet(f"{folder}/scored")
    scored = table.sparkSession.read.parquet(f"{folder}/scored")
    index = spark_topk.build_index(scored, f"{folder}/scored-index", features=FLIGHT_FEATURES)
    free = F.pandas_udf(stored, "double")("risk", *FLIGHT_FEATURES[:-1])

    def measure(name: str) -> dict[str, object]:
        runs = []
        for seed in range(RUNS):
            result = index.top_k(free, K, max_rows=index.rows // 20, seed=seed)
            planning = np.mean([timing.planning_seconds for timing in result._run._pace.timings])
            each, job = result.history.seconds.iloc[-1] / result.rounds, empty()
            runs.append((each, planning, job, each / job))
        each, planning, job, ratio = np.median(runs, axis=0)
        seconds = {"Round": each, "of it planning": planning, "Empty job": job}
        cells = {title: f"{value:.2f} s" for title, value in seconds.items()}
        return {"Case": name, **cells, "Ratio": f"**{ratio:.1f}**", "Target": 3}

    rows = [measure("By default")]
    with patch.object(Pace, "needs_spreading", return_value=True):
        rows.append(measure("Every round shuffled, as for a costly scorer"))
    index.cache()
    rows.append(measure("After `cache()`"))
    index.unpersist()
    report.publish("rounds", rows)


def cheap(
    table: DataFrame, index: spark_topk.Index, score: Column, empty: Callable[[], float]
) -> None:
    def query(opened: spark_topk.Index) -> spark_topk.Result:
        result = opened.top_k(score, K)
        result.df.collect()
        return result

    rows = []
    for name, fresh in [("First query on an opened index", True), ("Later queries", False)]:
        runs = []
        for _ in range(RUNS):
            opened = spark_topk.load_index(table.sparkSession, index.path) if fresh else index
            ours, result = timed(lambda opened=opened: query(opened))
            theirs = timed(lambda: scan(table, score))[0]
            runs.append((ours, theirs, (ours - theirs) / empty(), result.exact))
        ours, theirs, extra, _ = np.median(runs, axis=0)
        cells = {"Case": name, "Query": f"{ours:.2f} s", "Scan": f"{theirs:.2f} s"}
        exact = f"{sum(run[-1] for run in runs)} of {RUNS}"
        rows.append(
            cells | {"Exact": exact, "Extra, in empty jobs": f"**{extra:.1f}**", "Target": 10}
        )
    report.publish("cheap", rows)


def deadlines(index: spark_topk.Index, score: Column) -> None:
    row = {"`max_seconds`": "Time taken / limit, least to most"}
    for limit in (1, 3, 10):
        taken = [
            timed(lambda s=limit: index.top_k(score, K, max_seconds=s))[0] / limit for _ in range(3)
        ]
        row[str(limit)] = f"{min(taken):.2f} to {max(taken):.2f}"
    report.publish("deadline", [row])


def main() -> None:
    with session() as (spark, folder):
        table, delay, risk = flights_table(spark, folder)
        index, empty = build(table, folder), empty_job(spark)
        batched = spark_topk.scorers.from_xgboost(delay)(*FLIGHT_FEATURES)
        risky = spark_topk.scorers.from_xgboost(risk)(*FLIGHT_FEATURES[:-1])
        budgets(table, index, {"flights, delay": (batched, 0.01), "flights, risk": (risky, 0.05)})
        rounds(table, risky, folder, empty)
        cheap(table, index, batched, empty)
        deadlines(index, row_by_row(delay))


if __name__ == "__main__":
    main()
