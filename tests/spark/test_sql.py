import numpy as np
import pandas as pd
import pytest

import spark_topk
from spark_topk import InvalidArgumentError, UnsupportedError, UnsupportedQueryError
from spark_topk.bandit.guided import Guided
from spark_topk.sparksql import task_search
from tests.helpers import assert_same_rows, ids, sparks_answer


@pytest.fixture(autouse=True)
def view(spark, index, scorer):
    index.register("listings")
    spark.udf.register("model", scorer.udf())


@pytest.mark.core
def test_a_statement_is_searched_and_the_select_list_calls_no_scorer(spark, scorer):
    query = """SELECT id, model(id, x + y) AS v, round(MODEL(`id`, x+y), 1) FROM listings
               WHERE make = 'Kia' ORDER BY v DESC LIMIT 5"""
    found = spark_topk.sql(spark, query, max_rows=128)
    found.collect()
    assert len(scorer.ids) == len(set(scorer.ids)) == 128
    assert_same_rows(found, spark.sql(query), ignore_metadata=True)


@pytest.mark.parametrize(
    "query",
    [
        "select * from LISTINGS where id < 99 order by Model(id, x) limit 3;",
        "SELECT l.*, model(l.id, l.x) `my score` FROM `listings` AS l "
        "WHERE l.id < 99 ORDER BY `MY SCORE` ASC LIMIT 3",
        "SELECT *, model(id, y) FROM listings WHERE id < 99 ORDER BY 6 DESC NULLS LAST LIMIT 3",
        "SELECT -x AS x, id FROM listings WHERE id < 99 ORDER BY x DESC LIMIT 3",
        "SELECT x * 2 AS a, y AS b FROM listings WHERE id < 99 ORDER BY a - b DESC LIMIT 3",
        "SELECT x + 1 AS a, model(id, a) AS b FROM listings WHERE id < 99 ORDER BY b LIMIT 3",
        "SELECT x + y * 2, x + y FROM listings WHERE id < 99 ORDER BY (x + y) LIMIT 3",
        "SELECT abs(x) FROM listings WHERE abs(id) < 99 ORDER BY abs(x - y) LIMIT 3",
        """SELECT id, 'a, FROM b\\'' AS `from` -- ORDER BY y
           FROM listings WHERE make RLIKE '^\\\\w{3}$' AND id IS DISTINCT FROM 4 AND id < 99
           ORDER BY /* cost */ id div 1 DESC LIMIT 3""",
    ],
)
def test_the_ways_to_write_a_statement_give_sparks_answer(spark, query):
    assert_same_rows(
        spark_topk.sql(spark, query, target_recall=1.0), spark.sql(query), ignore_metadata=True
    )


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("SELECT id FROM listings LIMIT 3", "no ORDER BY"),
        ("SELECT id FROM listings ORDER BY x", "no LIMIT"),
        ("SELECT id FROM listings ORDER BY x, y LIMIT 3", "more than one key"),
        ("SELECT id FROM listings ORDER BY x NULLS FIRST LIMIT 3", "NULLS FIRST"),
        ("SELECT id FROM listings ORDER BY x LIMIT 3 OFFSET 1", "OFFSET"),
        ("SELECT id FROM listings ORDER BY x LIMIT 1 + 2", "whole number"),
        ("SELECT x, y FROM listings ORDER BY ALL LIMIT 3", "ORDER BY ALL"),
        ("SELECT DISTINCT x FROM listings ORDER BY x LIMIT 3", "DISTINCT"),
        ("SELECT make FROM listings GROUP BY make ORDER BY max(x) LIMIT 3", "GROUP BY"),
        ("SELECT 1 FROM listings JOIN range(2) ORDER BY x LIMIT 3", "JOIN"),
        ("SELECT id FROM listings TABLESAMPLE (5 PERCENT) ORDER BY x LIMIT 3", "TABLESAMPLE"),
        ("SELECT id FROM (SELECT * FROM listings) ORDER BY x LIMIT 3", "FROM must name"),
        ("WITH listings AS (SELECT 1 x) SELECT x FROM listings ORDER BY x LIMIT 3", "WITH"),
        ("SELECT id FROM listings WHERE x > (SELECT 0) ORDER BY x LIMIT 3", "subquery"),
        ("SELECT rank() OVER (ORDER BY y) FROM listings ORDER BY x LIMIT 3", "window"),
        ("SELECT count(*) FROM listings ORDER BY 1 + 1 LIMIT 3", "one row of values"),
        ("SELECT explode(array(x, y)) FROM listings ORDER BY x LIMIT 3", "one row of values"),
        ("SELECT struct(*) FROM listings ORDER BY x LIMIT 3", "List the columns"),
        ("SELECT -x AS x FROM listings ORDER BY listings.x LIMIT 3", "hides a column"),
        (
            "SELECT id FROM listings WHERE model(id, x) > 0 ORDER BY model(id, x) LIMIT 3",
            "WHERE calls",
        ),
        ("SELECT model(id, x) v FROM listings ORDER BY v / y LIMIT 3", "call model again"),
        ("SELECT rand() a, rand() b FROM listings ORDER BY a LIMIT 3", "random score"),
        ("SELECT exists(array(), l -> l.x) FROM listings l ORDER BY x LIMIT 3", "lambda"),
        ("SELECT id FROM others ORDER BY x LIMIT 3", "not a registered index"),
        ("DROP VIEW listings", "not a single SELECT"),
        ("SELECT FROM WHERE (", "does not parse"),
    ],
)
def test_what_cannot_be_sped_up_is_refused_with_the_reason(spark, scorer, query, reason):
    with pytest.raises(UnsupportedQueryError, match=reason):
        spark_topk.sql(spark, query)
    assert not scorer.ids


@pytest.mark.core
def test_a_replaced_view_and_bad_input_are_refused(spark, index):
    query = "SELECT id FROM listings ORDER BY x LIMIT 3"
    with pytest.raises(InvalidArgumentError, match="Spark rejects"):
        spark_topk.sql(spark, query.replace("id", "nothing"))
    with pytest.raises(InvalidArgumentError, match="max_rows"):
        spark_topk.sql(spark, query, ascending=True)
    index.df.where("id < 5").createOrReplaceTempView("listings")
    with pytest.raises(UnsupportedQueryError, match="not a registered index"):
        spark_topk.sql(spark, query)


@pytest.mark.core
def test_the_table_function_finds_the_top_k_overall_and_by_group(spark, listings, tmp_path):
    def value(frame):
        with open(tmp_path / "count", "a") as count:
            count.write("." * len(frame))
        return frame.x + frame.Y

    if spark.version < "4":
        with pytest.raises(UnsupportedError, match="needs Spark 4"):
            spark_topk.register_function(spark, "best", value, ["x", "Y"])
        return
    spark_topk.register_function(spark, "best", value, ["x", "Y", "make"])
    found = spark.sql("SELECT * FROM best(TABLE(listings), 10) ORDER BY score DESC LIMIT 10")
    wanted = sparks_answer(listings, "x + y", 10)
    assert (found.dtypes, found.collect()) == (wanted.dtypes, wanted.collect())
    assert (tmp_path / "count").stat().st_size < 1500

    groups = spark.sql("SELECT * FROM best(TABLE(listings) PARTITION BY (make), 2)")
    each = [
        sparks_answer(listings, "x + y", 2, where=f"make = '{m}'") for m in ("Fiat", "Kia", "Volvo")
    ]
    assert sorted(ids(groups)) == sorted(row for best in each for row in ids(best))
    with pytest.raises(Exception, match="k must be a whole number"):
        spark.sql("SELECT * FROM best(TABLE(listings), 0)").collect()
    with pytest.raises(Exception, match="input 'x' is not a column"):
        spark.sql("SELECT * FROM best(TABLE(SELECT id FROM listings), 1)").collect()


def test_the_table_function_takes_any_type_and_an_empty_table(spark):
    table = """SELECT id, date_add(date'2020-01-01', int(id)) AS day, map(1, id) AS m,
               CAST(id AS DECIMAL(9, 2)) AS price, timestamp_seconds(id) AS time,
               if(id = 3, NULL, array(id, 1)) AS pair FROM range(0, 600, 1, 1)"""
    inputs = ["day", "price", "time", "pair", "m"]
    spark_topk.register_function(spark, "cheapest", lambda f: f.price, inputs, ascending=True)
    assert ids(spark.sql(f"SELECT * FROM cheapest(TABLE({table}), 2)")) == [0, 1]
    assert ids(spark.sql(f"SELECT * FROM cheapest(TABLE({table} WHERE id % 2 > 5), 2)")) == []


def test_a_task_holds_a_bounded_number_of_rows(monkeypatch):
    monkeypatch.setattr(task_search, "CHUNK_ROWS", 1000)
    options = task_search.Options(lambda f: pd.Series(f.x), 0.95, False, Guided(), 0)
    search = task_search.TaskSearch(options, {"x": (0, "number")}, 3)
    for value in np.random.default_rng(0).permutation(3500).tolist():
        search.add((value,))
        assert len(search._chunk) + len(search._winners) <= 1003
    assert search.best() == [(3499, 3499), (3498, 3498), (3497, 3497)]
