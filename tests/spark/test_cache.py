import math

import numpy as np
import pytest

import spark_topk
from spark_topk import CorruptIndexError
from tests.helpers import assert_same_rows, copy_of, is_connect, sparks_answer


def cached_tables(spark):
    return 0 if is_connect() else len(spark.sparkContext._jsc.getPersistentRDDs())


@pytest.mark.core
def test_a_cached_index_gives_the_same_answer_from_memory(spark, index, scorer, tmp_path):
    before, copy = cached_tables(spark), copy_of(index, spark, tmp_path)
    query = {"k": 10, "max_rows": 64}
    wanted = copy.top_k("x + y", **query).df.collect()
    assert copy.cache().cache() is copy
    assert copy._table.unevenness(np.zeros(10**6, int), slots=64) == math.inf

    (tmp_path / "copy").rename(tmp_path / "away")
    assert copy.top_k(scorer(), **query).df.collect() == wanted
    assert len(scorer.ids) == len(set(scorer.ids)) == 64
    assert {len(tasks) for tasks in scorer.rows_by_task.values()} == {2}

    assert copy.unpersist().unpersist() is copy
    assert cached_tables(spark) == before
    with pytest.raises(CorruptIndexError):
        copy.top_k("x + y", **query)


def test_a_cached_index_takes_filters_its_own_columns_and_appends(spark, index, listings, tmp_path):
    copy = copy_of(index, spark, tmp_path).cache()
    grown = copy.append(listings.limit(5))
    found = copy.top_k(copy.df["x"], 20, where="make = 'Kia'", target_recall=1.0)
    assert_same_rows(found.df, sparks_answer(listings, "x", 20, where="make = 'Kia'"))
    assert (copy.unpersist().df.count(), grown.df.count()) == (3000, 3005)


@pytest.mark.parametrize("cached", ["the index", "its DataFrame"])
def test_overwriting_what_is_cached_gives_errors_and_never_an_empty_answer(
    spark, index, tmp_path, monkeypatch, cached
):
    monkeypatch.setattr("spark_topk.query.pace.TYPICAL_ROUNDS", 10**9)  # The next step is a scan.
    monkeypatch.setattr("spark_topk.query.run.Run._time_empty_rounds", lambda *_: None)
    before, copy = cached_tables(spark), copy_of(index, spark, tmp_path)
    held = copy.cache() if cached == "the index" else copy.df.cache()
    started = next(copy.search("x", 5))
    spark_topk.build_index(spark.range(5), copy.path, mode="overwrite")
    with pytest.raises(CorruptIndexError, match="overwritten"):
        started.resume()
    if cached == "the index":
        assert cached_tables(spark) == before
        with pytest.raises(Exception, match="topk-data"):
            started.df.collect()
    held.unpersist()
