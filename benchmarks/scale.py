"""Large, heavy and skewed tables. Run: python -m benchmarks.scale"""

from __future__ import annotations

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import psutil
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_topk
from benchmarks import report
from benchmarks.on_spark import K, precision, scan, session, timed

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


def measure(
    rows: int, skewed: bool = False, payload: int = 0, master: str = "local[*]"
) -> dict[str, str]:
    with session(master) as (spark, folder):
        table = make_table(spark, folder, rows, skewed, payload)
        spark_topk.build_index(table.limit(2_000), f"{folder}/warm-up", features=FEATURES)
        built, index = timed(
            lambda: spark_topk.build_index(table, f"{folder}/i", features=FEATURES)
        )
        score, before = F.expr(SCORE), bytes_read()
        searched, result = timed(lambda: index.top_k(score, K, max_rows=min(rows // 50, 40_000)))
        found = [row.score for row in result.df.collect()]
        read = (bytes_read() - before) / index._table.manifest.bytes
        sizes = index._table.sizes
        jobs = (result._run.query.round(np.arange(0, rows, rows // n), 2) for n in (3_200, 30_000))
        nodes = [job._jdf.queryExecution().optimizedPlan().treeString().count("\n") for job in jobs]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return {
            "Build": f"{built:.0f} s",
            "Largest / mean cluster": f"{sizes.max() / sizes.mean():.1f} of {len(sizes)}",
            "Rows scored": f"{result.rows_scored / rows:.1%}",
            "Precision": f"{precision(found, scan(table.select(FEATURES), score)):.2f}",
            "Search": f"{searched:.0f} s",
            "Python's peak": f"{peak:.2f} GB",
            "Bytes read / stored": f"{read:.1%}" if payload else "",
            "Plan nodes": "{} and {}".format(*nodes),
        }


if __name__ == "__main__":
    lines = []
    for name, options in CASES.items():
        # A process for each, so that its peak memory is its own.
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            lines.append({"Table": name, **process.submit(measure, **options).result()})
        print(lines[-1], file=sys.stderr)
    report.publish("scale", lines)
