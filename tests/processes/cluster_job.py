"""Run by test_cluster.py through spark-submit, on two executors with a make-believe GPU each."""

import json
import os
import signal
import sys
from pathlib import Path

import pandas as pd
import psutil
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

import spark_topk
from spark_topk.scorers.devices import assigned_gpus, choose_device

spark = SparkSession.builder.getOrCreate()
index, marks = spark_topk.load_index(spark, sys.argv[1]), Path(sys.argv[2])


@F.udf("string")
def device():
    os.environ["CUDA_VISIBLE_DEVICES"] = "7,5"
    return f"{assigned_gpus()[0]} {choose_device('auto', True)} {choose_device('auto', False)}"


def first_time(name):
    try:
        (marks / name).mkdir()
    except FileExistsError:
        return False
    return True


@F.pandas_udf("double")
def unlucky(x: pd.Series) -> pd.Series:
    if (marks / "armed").exists():
        if first_time("failed"):
            raise OSError("a passing fault")
        if first_time("killed"):
            executor = next(p for p in psutil.Process().parents() if p.name() == "java")
            assert "CoarseGrainedExecutorBackend" in " ".join(executor.cmdline())
            executor.send_signal(signal.SIGKILL)
    return x


devices = sorted({row[0] for row in spark.range(8, numPartitions=8).select(device()).collect()})
for result in index.search(unlucky("x"), 10, max_rows=128):  # noqa: B007
    (marks / "armed").touch()
found = {
    "devices": devices,
    "ids": [r.id for r in result.df.collect()],
    "scored": result.rows_scored,
}
(marks / "found.json").write_text(json.dumps(found))
spark.stop()
