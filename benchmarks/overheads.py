"""What all but the scorer costs, on flights. Run: python -m benchmarks.overheads"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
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


def in_turn(cases: dict[str, Callable[[int], list[float]]]) -> dict[str, np.ndarray]:
    """Each case's figures for each seed. They take turns, as the JVM keeps getting quicker."""
    runs = np.array([[case(seed) for case in cases.values()] for seed in range(RUNS)])
    return dict(zip(cases, runs.swapaxes(0, 1), strict=True))


def with_spread(ratios: np.ndarray) -> str:
    return f"**{np.median(ratios):.1f}** ({ratios.min():.1f} to {ratios.max():.1f})"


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

    def measure(opened: spark_topk.Index, seed: int) -> list[float]:
        result = opened.top_k(free, K, max_rows=index.rows // 20, seed=seed)
        planning = np.mean([timing.planning_seconds for timing in result._run._pace.timings])
        each, job = result.history.seconds.iloc[-1] / result.rounds, empty()
        return [each, planning, job, each / job]

    def shuffled(seed: int) -> list[float]:
        with patch.object(Pace, "needs_spreading", return_value=True):
            return measure(index, seed)

    cached = spark_topk.load_index(table.sparkSession, index.path).cache()
    cases = {
        "By default": partial(measure, index),
        "Every round shuffled, as for a costly scorer": shuffled,
        "After `cache()`": partial(measure, cached),
    }
    rows = []
    for name, runs in in_turn(cases).items():
        each, planning, job, _ = np.median(runs, axis=0)
        seconds = {"Round": each, "of it planning": planning, "Empty job": job}
        cells = {title: f"{value:.2f} s" for title, value in seconds.items()}
        rows.append({"Case": name, **cells, "Ratio": with_spread(runs[:, -1]), "Target": 3})
    cached.unpersist()
    report.publish("rounds", rows)


def cheap(
    table: DataFrame, index: spark_topk.Index, score: Column, empty: Callable[[], float]
) -> None:
    def measure(opened: spark_topk.Index, seed: int) -> list[float]:
        searching, result = timed(lambda: opened.top_k(score, K, seed=seed))
        ours = searching + timed(lambda: result.df.collect())[0]
        theirs = timed(lambda: scan(table, score))[0]
        return [ours, theirs, result.exact, (ours - theirs) / empty()]

    def first(seed: int) -> list[float]:
        return measure(spark_topk.load_index(table.sparkSession, index.path), seed)

    cases = {"First query on an opened index": first, "Later queries": partial(measure, index)}
    rows = []
    for name, runs in in_turn(cases).items():
        ours, theirs, *_ = np.median(runs, axis=0)
        rows.append(
            {
                "Case": name,
                "Query": f"{ours:.2f} s",
                "Scan": f"{theirs:.2f} s",
                "Exact": f"{runs[:, 2].sum():.0f} of {RUNS}",
                "Extra, in empty jobs": with_spread(runs[:, -1]),
                "Target": 10,
            }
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
