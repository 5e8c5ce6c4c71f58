import io
import os
import shutil
import time
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
from chispa import assert_df_equality
from pyspark import TaskContext
from pyspark.sql import functions as F

import spark_topk

ROOT = Path(__file__).parent.parent


def make_listings(spark, rows, start=0):
    """`x` and `y` look random but follow from `id`. `big` is past 2^53, beside nulls."""
    return spark.range(start, start + rows, numPartitions=2).selectExpr(
        "id",
        "pmod(xxhash64(id), 1000000000039) / 1e12D AS x",
        "pmod(xxhash64(id, 1), 1000000000039) / 1e12D AS y",
        "element_at(array('Fiat', 'Kia', 'Volvo'), int(id % 3) + 1) AS make",
        "if(id % 2 = 0, NULL, 9007199254740993 + 2 * id) AS big",
    )


class CountingScorer:
    """A pandas UDF that notes on disk every id it receives, and the task that received it."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)

    def udf(self, compute=lambda ids, values: values, seconds_per_row=0.0):
        folder = self.folder

        def counted(ids: pd.Series, values: pd.Series) -> pd.Series:
            time.sleep(seconds_per_row * len(ids))
            scores = compute(ids, values)
            task = TaskContext.get()
            np.save(folder / f"{task.stageId()}-{task.partitionId()}-{uuid.uuid4().hex}", ids)
            return scores

        return F.pandas_udf(counted, "double")

    def __call__(self, value="x + y", **options):
        return self.udf(**options)("id", F.expr(value))

    @property
    def ids(self):
        return [row for file in self.folder.glob("*.npy") for row in np.load(file).tolist()]

    @property
    def rows_by_task(self):
        """`{stage: {partition: rows}}`"""
        stages = {}
        for file in self.folder.glob("*.npy"):
            stage, partition, _ = file.stem.split("-")
            tasks = stages.setdefault(int(stage), {})
            tasks[partition] = tasks.get(partition, 0) + len(np.load(file))
        return stages


def sparks_answer(table, score, k, *, where="true", ascending=False, name="score"):
    scored = table.where(where).withColumn(name, F.expr(score))
    return scored.orderBy(name, ascending=ascending).limit(k)


def assert_same_rows(found, wanted, **options):
    assert_df_equality(found, wanted, ignore_nullable=True, allow_nan_equality=True, **options)


def scores(result):
    return [row[-1] for row in result.df.collect()]


def ids(df):
    return [row.id for row in df.select("id").collect()]


def copy_of(index, spark, folder):
    shutil.copytree(index.path, folder / "copy")
    return spark_topk.load_index(spark, folder / "copy")


def png(pixels):
    from PIL import Image

    Image.fromarray(np.asarray(pixels, np.uint8)).save(file := io.BytesIO(), "png")
    return file.getvalue()


def is_connect():
    return bool(os.environ.get("SPARK_TOPK_TEST_CONNECT"))
