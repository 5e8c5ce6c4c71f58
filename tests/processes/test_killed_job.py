import subprocess
import sys
from collections import Counter

import spark_topk
from spark_topk.query.checkpoint import SPOT_CHECK_ROWS
from tests.helpers import ROOT, assert_same_rows, sparks_answer

JOB = """
import os, signal, sys
from pyspark.sql import SparkSession
import spark_topk
from tests.helpers import CountingScorer

path, calls, saved = sys.argv[1:]
scorer, driver = CountingScorer(calls), os.getpid()

def fatal(ids, values):
    if len(scorer.ids) >= 64:
        os.killpg(driver, signal.SIGKILL)
    return values

spark = SparkSession.builder.config("spark.ui.enabled", "false").getOrCreate()
index = spark_topk.load_index(spark, path)
index.top_k(scorer(compute=fatal), 10, where="id < 400", max_rows=400, checkpoint=saved)
"""


def test_a_killed_job_resumes_from_its_checkpoint(spark, index, listings, scorer, tmp_path):
    command = [sys.executable, "-c", JOB, index.path, scorer.folder, tmp_path / "saved"]
    assert subprocess.run(command, cwd=ROOT, start_new_session=True, timeout=300).returncode == -9
    reopened = spark_topk.load_index(spark, index.path)
    result = reopened.top_k(
        scorer(), 10, where="id < 400", target_recall=1.0, checkpoint=tmp_path / "saved"
    )
    assert_same_rows(result.df, sparks_answer(listings, "x + y", 10, where="id < 400"))
    assert result.history.rows_scored.tolist()[:2] == [32, 64]
    calls = Counter(scorer.ids)
    assert len(calls) == 400
    assert calls.total() <= 400 + 32 + SPOT_CHECK_ROWS  # The round that was cut short.
