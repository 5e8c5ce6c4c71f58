"""What the benchmarks on real Spark share."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks import datasets
from benchmarks.datasets import FLIGHT_FEATURES
from spark_topk.command.launch import spark_session

K = 250
RUNS = 3


@contextmanager
def session(master: str = "local[*]", **settings: str) -> Iterator[tuple[SparkSession, str]]:
    """A session with Spark's default settings and a 2 GB driver, and a scratch folder."""
    os.environ |= {"TQDM_DISABLE": "1", "PYSPARK_PYTHON": sys.executable}
    settings = {"spark.driver.memory": "2g", **settings}
    with tempfile.TemporaryDirectory() as folder, spark_session(master, settings) as spark:
        yield spark, folder


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    value = action()
    return time.perf_counter() - started, value


def median_seconds(action: Callable[[], Any], runs: int = RUNS) -> float:
    return float(np.median([timed(action)[0] for _ in range(runs)]))


def as_table(spark: SparkSession, frame: pd.DataFrame, folder: str) -> DataFrame:
    """`frame` as Parquet in equal files, one for each core, so that a scan keeps all cores busy."""
    os.makedirs(folder)
    cores = spark.sparkContext.defaultParallelism
    for part in range(cores):
        frame.iloc[part::cores].to_parquet(f"{folder}/{part}.parquet", index=False)
    return spark.read.parquet(folder)


def flights_table(spark: SparkSession, folder: str) -> tuple[DataFrame, Any, Any]:
    frame, delay, risk = datasets.flights()
    return as_table(spark, frame, f"{folder}/flights"), delay, risk


def row_by_row(model: Any, names: list[str] = FLIGHT_FEATURES) -> Column:
    """XGBoost called on a one-row DataFrame for each row, as a plain Python scorer would."""

    def predict(*columns: pd.Series) -> pd.Series:
        model.set_params(n_jobs=1)
        call = getattr(model, "predict_proba", model.predict)
        frame = pd.concat(columns, axis=1, keys=names).astype("float32")
        return pd.Series([call(frame[i : i + 1]).flat[-1] for i in range(len(frame))], dtype=float)

    return F.pandas_udf(predict, "double")(*names)


def scan(table: DataFrame, score: Column) -> list[float]:
    """Spark's own plan. It gives whole rows, of which the scores are returned."""
    best = table.withColumn("score", score).orderBy(F.desc("score")).limit(K)
    return [row.score for row in best.collect()]


def precision(found: list[float], truth: list[float]) -> float:
    # A network's last digits depend on the size of the batch.
    return sum(score >= truth[-1] - 1e-9 * abs(truth[-1]) for score in found) / K
