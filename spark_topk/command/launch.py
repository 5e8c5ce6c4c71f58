"""A Spark session for a program that may be run directly or through spark-submit."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pyspark.sql import SparkSession

from spark_topk.errors import UnsupportedError


@contextmanager
def spark_session(master: str | None, settings: Mapping[str, str]) -> Iterator[SparkSession]:
    """A session that was there before, as in a Databricks job, is used as it is and left open."""
    if active := SparkSession.getActiveSession():
        yield active
        return
    builder = SparkSession.builder
    direct = not {"PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"} & set(os.environ)
    if direct:
        if not shutil.which("java") and "JAVA_HOME" not in os.environ:
            raise UnsupportedError("Spark needs Java 17: apt-get install openjdk-17-jre-headless")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        settings = {
            "spark.app.name": "spark-topk",
            "spark.ui.showConsoleProgress": "false",
            **settings,
        }
    for name, value in settings.items():
        builder = builder.config(name, value)
    spark = (builder.master(master) if master else builder).getOrCreate()
    if direct:
        spark.sparkContext.setLogLevel("OFF")  # Failures reach the user as errors all the same.
    try:
        yield spark
    finally:
        spark.stop()
