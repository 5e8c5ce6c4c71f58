import os
import sys

import pytest
from hypothesis import settings
from pyspark.sql import SparkSession

import spark_topk
from tests.helpers import ROOT, CountingScorer, make_listings

os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["PYTHONPATH"] = str(ROOT)  # Lets workers unpickle what tests define.
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    builder = SparkSession.builder
    connect = os.environ.get("SPARK_TOPK_TEST_CONNECT")
    builder = builder.remote("local[2]") if connect else builder.master("local[2]")
    for name, value in {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.driver.memory": "2g",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
    }.items():
        builder = builder.config(name, value)
    session = builder.getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="session")
def listings(spark):
    return make_listings(spark, 3_000)


@pytest.fixture(scope="session")
def index(listings, tmp_path_factory):
    """Shared, so tests must not change its files."""
    path = tmp_path_factory.mktemp("index") / "listings"
    return spark_topk.build_index(listings, path, features=["x", "y", "make"], clusters=8)


@pytest.fixture
def scorer(tmp_path):
    return CountingScorer(tmp_path / "calls")


@pytest.fixture
def set_conf(spark):
    """Change session settings for one test."""
    before = {}

    def change(name, value):
        before.setdefault(name, spark.conf.get(name))
        spark.conf.set(name, value)

    yield change
    for name, value in before.items():
        spark.conf.set(name, value)
