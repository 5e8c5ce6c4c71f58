"""Large, heavy and skewed tables. Run: python -m benchmarks.scale"""

from __future__ import annotations

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import psutil
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_topk
from benchmarks import report
from benchmarks.on_spark import RUNS, K, median_seconds, precision, scan, session, timed

FEATURES = [f"x{n}" for n in range(8)]
SCORE = "x0 * x1 + sin(2 * x2) - abs(x3) + x4 / 2"
CASES = {
    "1 million rows": {"rows": 10**6},
    "10 million rows": {"rows": 10**7},
    "1 million, half identical": {"rows": 10**6, "skewed": True},
    "200,000 with 10 KB each": {"rows": 200_000, "payload": 10_000},
    "1 million on `local-cluster`": {"rows": 10**6, "master": "local-cluster[2,1,2048]"},
}


def make_table(
    spark: SparkSession, folder: str, rows: int, skewed: bool, payload: int
) -> DataFrame:
    def noise(ids: pd.Series) -> pd.Series:
        rng = np.random.default_rng(ids.iloc[0])
        return pd.Series([rng.bytes(payload) for _ in ids])

    same = "id % 2 = 0" if skewed else "false"
    values = [f"if({same}, 0, randn({1000 * n})) AS {name}" for n, name in enumerate(FEATURES)]
    table = spark.range(rows).selectExpr("id", *values)
    if payload:
        table = table.withColumn("payload", F.pandas_udf(noise, "binary")("id"))
    table.write.parquet(f"{folder}/source")
    return spark.read.parquet(f"{folder}/source")


def bytes_read() -> int:
    """By the JVM, from files and sockets alike, whether or not the page cache had them."""
    jvm = next(child for child in psutil.Process().children(True) if child.name() == "java")
    return jvm.io_counters().read_chars


def search(index: spark_topk.Index, truth: list[float], seed: int) -> list[float]:
    """Seconds, rows scored, precision, bytes read to search and to fetch, and plan sizes."""
    index, start = spark_topk.load_index(index.df.sparkSession, index.path), bytes_read()
    budget = min(index.rows // 50, 40_000)
    seconds, result = timed(lambda: index.top_k(SCORE, K, max_rows=budget, seed=seed))
    searched = bytes_read()
    found = [row.score for row in result.df.collect()]
    read = np.diff([start, searched, bytes_read()]) / index._table.manifest.bytes
    ids = (np.arange(0, index.rows, index.rows // rows) for rows in (3_200, 30_000))
    plans = (result._run.query.round(some, 2)._jdf.queryExecution().optimizedPlan() for some in ids)
    nodes = (plan.treeString().count("\n") for plan in plans)
    return [seconds, result.rows_scored, precision(found, truth), *read, *nodes]


def measure(
    rows: int, skewed: bool = False, payload: int = 0, master: str = "local[*]"
) -> dict[str, str]:
    with session(master) as (spark, folder):
        table = make_table(spark, folder, rows, skewed, payload)
        build = partial(spark_topk.build_index, table, f"{folder}/i", features=FEATURES)
        built = median_seconds(partial(build, mode="overwrite"))
        index = spark_topk.load_index(spark, f"{folder}/i")
        truth, sizes = scan(table.select(FEATURES), F.expr(SCORE)), index._table.sizes
        runs = [search(index, truth, seed) for seed in range(RUNS)]
        seconds, scored, right, searching, fetching, small, large = np.median(runs, axis=0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return {
            "Build": f"{built:.0f} s",
            "Largest / mean cluster": f"{sizes.max() / sizes.mean():.1f} of {len(sizes)}",
            "Rows scored": f"{scored / rows:.1%}",
            "Precision": f"{right:.2f}",
            "Search": f"{seconds:.0f} s",
            "Python's peak": f"{peak:.2f} GB",
            "Bytes read: search, fetch": f"{searching:.1%}, {fetching:.1%}" if payload else "",
            "Plan nodes": f"{small:.0f} and {large:.0f}",
        }


if __name__ == "__main__":
    lines = []
    for name, options in CASES.items():
        # A process for each, so that its peak memory is its own.
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            lines.append({"Table": name, **process.submit(measure, **options).result()})
        print(lines[-1], file=sys.stderr)
    report.publish("scale", lines)
