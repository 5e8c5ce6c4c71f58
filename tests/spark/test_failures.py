import os
import signal
import time
from pathlib import Path

import pytest

import spark_topk
from spark_topk import CheckpointError, ScorerError
from spark_topk.bandit.heap import TopK
from tests.helpers import assert_same_rows, make_listings, sparks_answer


@pytest.mark.core
def test_a_failing_scorer_gives_its_own_error_and_a_result_to_continue(
    index, listings, scorer, tmp_path
):
    outage = tmp_path / "outage"

    def flaky(ids, values):
        if outage.exists():
            raise ConnectionError("the model server is down")
        return values

    with pytest.raises(ScorerError, match="ConnectionError: the model server is down") as caught:
        for _ in index.search(scorer(compute=flaky), 10, max_rows=300, where="id < 300"):
            outage.touch()
    so_far = caught.value.result
    assert (so_far.rows_scored, so_far.stop_reason, so_far.df.count()) == (32, "error", 10)
    finished = so_far.resume(target_recall=1.0, score=scorer())
    assert_same_rows(finished.df, sparks_answer(listings, "x + y", 10, where="id < 300"))
    assert sorted(scorer.ids) == list(range(300))


@pytest.mark.core
def test_an_interrupt_cancels_the_job_and_returns_the_best_so_far(spark, index, scorer, tmp_path):
    armed, outlived, driver = tmp_path / "armed", tmp_path / "outlived", os.getpid()

    def interrupt(ids, values):
        if armed.exists():
            try:
                (tmp_path / "sent").mkdir()
                os.kill(driver, signal.SIGINT)
            except FileExistsError:
                pass
            time.sleep(60)
            outlived.touch()
        return values

    handler = signal.getsignal(signal.SIGINT)
    for result in index.search(scorer(compute=interrupt), 10, max_rows=100):  # noqa: B007
        armed.touch()
    assert signal.getsignal(signal.SIGINT) is handler
    assert (result.stop_reason, result.rows_scored, result.df.count()) == ("interrupted", 32, 10)
    resumed = result.resume(max_rows=64, score=scorer())  # It needs the slots that were sleeping.
    assert resumed.rows_scored == len(set(scorer.ids)) == len(scorer.ids) == 64
    assert not outlived.exists()


def test_an_interrupt_never_leaves_a_round_half_recorded(index, monkeypatch):
    offer = TopK.offer

    def offer_and_interrupt(*arguments):
        offer(*arguments)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(TopK, "offer", offer_and_interrupt)
    result = index.top_k("x", 10, max_rows=100)
    assert (result.stop_reason, result.rows_scored, result.rounds) == ("interrupted", 32, 1)


@pytest.mark.core
def test_a_checkpoint_resumes_without_scoring_a_row_again(spark, index, listings, scorer, tmp_path):
    query = {"score": scorer(), "k": 10, "where": "id < 400", "checkpoint": tmp_path / "saved"}
    stopped = index.top_k(**query, max_rows=64)
    finished = index.top_k(**query, target_recall=1.0)
    assert_same_rows(finished.df, sparks_answer(listings, "x + y", 10, where="id < 400"))
    assert finished.history[:2].equals(stopped.history)
    assert_same_rows(index.top_k(**query).df, finished.df)
    assert sorted(scorer.ids) == list(range(400))


@pytest.mark.parametrize("score", ["big", "x > 0.5", "CAST(x AS DECIMAL(30, 25))", "log(x - 0.5)"])
def test_a_checkpoint_keeps_scores_exactly(index, tmp_path, score):
    first, again = (index.top_k(score, 5, max_rows=30, checkpoint=tmp_path) for _ in range(2))
    assert (again._best, again.rows_unranked) == (first._best, first.rows_unranked)


def test_a_checkpoint_of_another_query_index_or_model_is_refused(spark, index, scorer, tmp_path):
    query = {"score": scorer(), "k": 5, "max_rows": 30, "checkpoint": tmp_path / "saved"}
    index.top_k(**query)
    for name, value in {"k": 6, "where": "x > 0", "ascending": True, "score": "x"}.items():
        with pytest.raises(CheckpointError, match=f"another {name}"):
            index.top_k(**query | {name: value})
    other = spark_topk.build_index(make_listings(spark, 40), tmp_path / "other")
    with pytest.raises(CheckpointError, match="another index"):
        other.top_k(**query)

    retrained = query | {"score": scorer(compute=lambda ids, values: values * 1.01)}
    with pytest.raises(CheckpointError, match="scores that this scorer does not give"):
        index.top_k(**retrained)
    assert index.top_k(**retrained, verify_checkpoint=False).rows_scored == 30
    reloaded = query | {"score": scorer(compute=lambda ids, values: values + 0)}
    assert index.top_k(**reloaded).rows_scored == 30


def test_a_damaged_or_foreign_checkpoint_folder_is_refused(index, tmp_path):
    with pytest.raises(CheckpointError, match="holds other files"):
        index.top_k("x", 5, checkpoint=index.path)
    index.top_k("x", 5, max_rows=64, checkpoint=tmp_path)
    next(Path(tmp_path).glob("topk-round-000001-*/part*")).unlink()
    with pytest.raises(CheckpointError, match="a round is missing"):
        index.top_k("x", 5, checkpoint=tmp_path)
