import contextlib
import io
import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_topk
from spark_topk import Guided, InvalidArgumentError
from spark_topk.bandit.search import STRATEGIES
from spark_topk.index import table
from tests.helpers import assert_same_rows, ids, is_connect, scores, sparks_answer

ALL = 10**6  # As max_rows, this goes to the end in rounds, where a cheap scorer would be scanned.


@pytest.mark.core
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_run_to_the_end_every_strategy_gives_sparks_answer(index, listings, strategy):
    query = {"where": "make != 'Kia' AND id < 1200", "ascending": strategy in ("guided", "ucb")}
    result = index.top_k("y - x - 5", 200, max_rows=ALL, strategy=strategy, **query)
    assert_same_rows(result.df, sparks_answer(listings, "y - x - 5", 200, **query))
    assert (result.exact, result.estimated_recall, result.stop_reason) == (True, 1, "exhausted")


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_ties_and_k_past_the_table_give_sparks_answer(index, listings, strategy):
    tied = index.top_k("floor(x * 5) - 9", 150, where="id < 300", max_rows=ALL, strategy=strategy)
    wanted = sparks_answer(listings, "floor(x * 5) - 9", 150, where="id < 300")
    assert_same_rows(tied.df.select("score"), wanted.select("score"))
    assert tied.df.exceptAll(listings.selectExpr("*", "floor(x * 5) - 9")).count() == 0
    everything = index.top_k("x", 5000, strategy=strategy)
    assert_same_rows(everything.df, sparks_answer(listings, "x", 5000))


@pytest.mark.core
def test_the_scorer_receives_just_the_rows_that_are_reported(index, listings, scorer):
    result = index.top_k(scorer(), 20, max_rows=150, where=F.col("make") == "Volvo")
    assert len(scorer.ids) == len(set(scorer.ids)) == result.rows_scored == 150
    assert {row % 3 for row in scorer.ids} == {2}
    assert (result.exact, result.stop_reason, result.rows_eligible) == (False, "max_rows", 1000)

    best = result.df.where("score > 0").orderBy("score").collect()
    assert len(scorer.ids) == 150
    assert result.sum_top_k == pytest.approx(sum(row.score for row in best))
    assert result.kth_score == best[0].score
    assert result.df.drop("score").exceptAll(listings).count() == 0
    assert {row.big is None for row in best} == {True, False}
    wanted = ids(sparks_answer(listings, "x + y", 20, where="make = 'Volvo'"))
    assert len({row.id for row in best} & set(wanted)) >= 18


@pytest.mark.core
def test_a_cheap_scorer_ends_in_one_scan_that_scores_no_row_twice(
    index, listings, scorer, monkeypatch
):
    monkeypatch.setattr("spark_topk.query.pace.TYPICAL_ROUNDS", 10**9)  # Whatever the clock says.
    value = "CASE id % 10 WHEN 0 THEN NULL WHEN 1 THEN double('NaN') ELSE x END"
    result = index.top_k(scorer(value), 30, where="id < 2000")
    assert (result.stop_reason, result.exact, result.rounds) == ("scan", True, 2)
    assert sorted(scorer.ids) == list(range(2000))
    assert (result.rows_scored, result.rows_unranked) == (2000, 400)
    assert_same_rows(result.df, sparks_answer(listings, "x", 30, where="id < 2000 AND id % 10 > 1"))


@pytest.mark.core
@pytest.mark.parametrize(("looked_up", "name"), [(0, "a.`b` ${c}"), (100, "_topk_id")])
def test_few_and_many_winners_are_fetched_alike(index, listings, monkeypatch, looked_up, name):
    monkeypatch.setattr("spark_topk.query.query.MAX_LOOKED_UP", looked_up)
    found = index.top_k("x", 20, where="id < 30", score_col=name).df
    assert_same_rows(found, sparks_answer(listings, "x", 20, where="id < 30").toDF(*found.columns))
    assert found.columns == [*listings.columns, name]


@pytest.mark.parametrize("ascending", [False, True])
def test_null_and_nan_never_rank_and_are_reported(index, caplog, ascending):
    score = "CASE id WHEN 0 THEN NULL WHEN 1 THEN double('NaN') ELSE id END"
    result = index.top_k(score, 10, where="id < 4", ascending=ascending)
    assert scores(result) == sorted([2, 3], reverse=not ascending)
    assert result.rows_unranked == 2
    assert "2 rows had a null or NaN score" in caplog.text


@pytest.mark.core
def test_a_round_prunes_partitions(index):
    query = index.top_k("x", 1, max_rows=1)._run.query
    job = query.round(np.arange(5), 2)
    assert len(job.collect()) == 5
    with contextlib.redirect_stdout(io.StringIO()) as plan:
        job.explain("formatted")
    assert re.search(r"PartitionFilters: \[.*_topk_cluster#\d+ = 0\)", plan.getvalue())
    assert "PushedFilters" not in plan.getvalue()
    assert "make" not in re.search("ReadSchema: .*", plan.getvalue())[0]


def test_a_round_in_one_cluster_fills_every_slot(listings, tmp_path, scorer):
    index = spark_topk.build_index(listings, tmp_path / "one", clusters=1)
    index.top_k(scorer(), 200, max_rows=3000, strategy="uniform", where="id < 700")
    for tasks in scorer.rows_by_task.values():
        assert len(tasks) == 2
        assert max(tasks.values()) - min(tasks.values()) <= 2


def test_search_yields_every_round_and_a_seed_repeats_it(index):
    progress = list(index.search("x + y", 10, max_rows=130, seed=3))
    assert [result.rounds for result in progress] == list(range(1, len(progress) + 1))
    assert [result.stop_reason for result in progress[-2:]] == [None, "max_rows"]
    history = progress[-1].history
    assert history.rows_scored.tolist() == [result.rows_scored for result in progress]
    assert history.sum_top_k.is_monotonic_increasing
    again = index.top_k("x + y", 10, max_rows=130, seed=3)
    assert again.history.drop(columns="seconds").equals(history.drop(columns="seconds"))
    assert next(index.search("x + y", 10, max_rows=130, seed=4)).sum_top_k != progress[0].sum_top_k


def test_without_limits_a_costly_scorer_stops_at_the_estimated_recall(index, listings, monkeypatch):
    monkeypatch.setattr("spark_topk.query.pace.TYPICAL_ROUNDS", 0)  # As if a scan were dear.
    monkeypatch.setattr("spark_topk.query.pace.MAX_LEAP", 1)
    result = index.top_k("x + y", 20)
    assert (result.stop_reason, result.exact) == ("target_recall", False)
    assert 0.95 <= result.estimated_recall < 1
    assert result.rows_scored < 1000
    assert ids(result.df) == ids(sparks_answer(listings, "x + y", 20))


def test_max_seconds_ends_a_search(index, scorer):
    result = index.top_k(scorer(seconds_per_row=0.05), 10, max_seconds=2)
    assert result.stop_reason == "max_seconds"
    assert len(scorer.ids) == result.rows_scored < 3000


@pytest.mark.core
def test_a_table_too_large_for_the_driver_is_ranked_on_the_executors(
    index, listings, scorer, monkeypatch
):
    monkeypatch.setattr(table, "MAX_BITMAP_ROWS", 0)
    monkeypatch.setattr("spark_topk.bandit.sampler.PAGE_ROWS", 100)
    strategy = Guided(pool_rows=1000)
    result = index.top_k(scorer(), 10, max_rows=130, strategy=strategy, where="make != 'Kia'")
    wanted = sparks_answer(listings, "x + y", 10, where="make != 'Kia'")
    assert len(set(ids(result.df)) & set(ids(wanted))) >= 9
    assert_same_rows(result.resume(target_recall=1.0).df, wanted)
    assert sorted(scorer.ids) == [row for row in range(3000) if row % 3 != 1]


def test_a_search_can_be_continued_and_scores_no_row_again(index, scorer):
    first = next(index.search(scorer(), 10, max_rows=100))
    second = first.resume(max_rows=64)
    third = first.resume(max_rows=100)
    assert [result.rows_scored for result in (first, second, third)] == [32, 64, 100]
    assert len(scorer.ids) == len(set(scorer.ids)) == 100
    assert first.df.count() == 10
    assert first.sum_top_k < third.sum_top_k


def test_a_warm_start_steers_but_every_score_is_new(index, listings, scorer):
    earlier = index.top_k("x + y + 100", 10, max_rows=130)
    result = index.top_k(scorer("x + 1.05 * y"), 10, max_rows=32, warm_start=earlier)
    assert len(scorer.ids) == 32
    assert_same_rows(result.df, sparks_answer(listings, "x + 1.05 * y", 10))
    with pytest.raises(InvalidArgumentError, match="only steers"):
        index.top_k("x", 1, warm_start=earlier, strategy="ucb")


@pytest.mark.parametrize(
    "score",
    [
        "7",
        "x > 0.99",
        "CAST(x AS FLOAT)",
        "9007199254740993 + id",
        "CAST(1 + id * 1e-30BD AS DECIMAL(38, 30))",
        "CASE WHEN id < 3 THEN double('inf') WHEN id < 290 THEN double('-inf') ELSE x END",
    ],
)
@pytest.mark.parametrize("ascending", [False, True])
def test_scores_keep_their_type_and_their_exact_order(index, listings, score, ascending):
    query = {"where": "id < 300", "ascending": ascending}
    result = index.top_k(score, 20, target_recall=1.0, **query)
    wanted = sparks_answer(listings, score, 20, **query)
    assert_same_rows(result.df.select("score"), wanted.select("score"))


@pytest.mark.core
@pytest.mark.parametrize(("score", "where"), [("double(NULL)", "id < 50"), ("x", "id < 0")])
def test_nothing_to_rank_gives_an_empty_exact_result(index, score, where):
    result = index.top_k(score, 5, where=where)
    assert (result.df.collect(), result.df.columns[-1]) == ([], "score")
    assert (result.exact, result.kth_score, result.sum_top_k) == (True, None, 0)


def test_a_random_filter_is_applied_once(index, scorer):
    coin = F.udf(lambda: np.random.default_rng().random() < 0.3, "boolean").asNondeterministic()
    result = index.top_k(scorer(), 10, where=coin(), target_recall=1.0)
    assert len(set(scorer.ids)) == result.rows_scored == result.rows_eligible


@pytest.mark.core
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"k": k}, "k must be a whole number") for k in (0, -1, 2.5, "3", True, None, 10**7)),
        *(({"max_rows": rows}, "max_rows must be") for rows in (0, -5, "many")),
        *(({"max_seconds": time}, "max_seconds must be") for time in (0, math.nan, "1")),
        *(({"target_recall": recall}, "target_recall must be") for recall in (0, 95)),
        ({"strategy": "greedy"}, "one of 'guided'"),
        ({"seed": -1}, "seed must be"),
        ({"ascending": "no"}, "True or False"),
        ({"warm_start": 3}, "must be a Result"),
        ({"score_col": "X"}, "already has a column"),
        ({"score": "make"}, "but it is string"),
        ({"score": "array(x)"}, "but it is array<double>"),
        ({"score": "max(x)"}, "cannot be an aggregate"),
        ({"score": "rank() OVER (ORDER BY x)"}, "window function"),
        ({"score": "explode(array(x, y))"}, "generator"),
        ({"score": "hash(*)"}, "Name the columns"),
        ({"score": "mkae + 1"}, "Did you mean 'make'"),
        ({"score": "x +"}, "score cannot be used"),
        ({"score": "nothing(x)"}, "nothing"),
        ({"score": len}, "Call it on its input columns"),
        ({"where": "x"}, "must be a condition"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_round(index, arguments, message):
    with pytest.raises(InvalidArgumentError, match=message):
        index.search(**{"score": "x", "k": 5, **arguments})


@pytest.mark.core
def test_columns_that_cannot_be_scores_are_explained(index, listings):
    with pytest.raises(InvalidArgumentError, match="tied to another DataFrame"):
        index.search(listings["x"], 5)
    with pytest.raises(InvalidArgumentError, match="Use ascending="):
        index.search(F.col("x").desc(), 5)


@pytest.mark.core
def test_two_queries_at_once_agree_with_each_alone_and_leave_nothing_behind(spark, index):
    def session_state():
        stored = [] if is_connect() else list(spark.sparkContext._jsc.getPersistentRDDs())
        return spark.sql("SET").collect(), spark.catalog.listTables(), stored

    def run(score):
        return index.top_k(score, 10, max_rows=96).df.collect()

    before = session_state()
    with ThreadPoolExecutor(2) as threads:
        together = list(threads.map(run, ["x", "-y"]))
    assert together == [run("x"), run("-y")]
    assert session_state() == before
