import gc
import logging

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyspark.sql import functions as F

import spark_topk
from spark_topk import ColumnNotFoundError, InvalidArgumentError
from spark_topk.index import mllib
from spark_topk.session import quoted
from tests.helpers import assert_same_rows, ids, is_connect, make_listings, png, sparks_answer

# For each type, a column that rises with `id` and is sometimes null.
TYPES = {
    "tiny": "tinyint(id % 100)",
    "long": "9007199254740993 + id * 2",
    "float": "float(id / 7)",
    "decimal": "CAST(id * 1.000000000000000001 AS DECIMAL(38, 18))",
    "flag": "id % 3 = 0",
    "day": "date_add(date'1969-12-01', int(id))",
    "time": "timestamp_micros(id * 1000003)",
    "local time": "CAST(timestamp_micros(id * 1000003) AS TIMESTAMP_NTZ)",
    "text": "concat('é', id % 5)",
    "ragged": "sequence(0, int(id % 4))",
    "nested": "array(array(id, NULL), array(double(id)))",
    "struct": "named_struct('a.b', id, 'c', array('x'))",
    "map": "map('k', nullif(id, 3))",
    "bytes": "binary(concat('not an image', id))",
}


def table_of(spark, rows, columns):
    values = [f"if(id % 11 = 5, NULL, {TYPES[name]}) AS {quoted(name)}" for name in columns]
    return spark.range(rows, numPartitions=3).selectExpr("id", *values)


@pytest.mark.core
@pytest.mark.parametrize("ansi", ["true", "false"])
def test_every_type_is_carried_unchanged_and_the_usable_ones_become_features(
    spark, tmp_path, set_conf, ansi
):
    set_conf("spark.sql.ansi.enabled", ansi)
    table = table_of(spark, 120, TYPES)
    spark_topk.build_index(table, tmp_path, clusters=2)
    index = spark_topk.load_index(spark, tmp_path)
    assert index.features == list(TYPES)[:-3]
    assert_same_rows(index.top_k("id * 2", 30).df, sparks_answer(table, "id * 2", 30))


@settings(max_examples=8, phases=[Phase.generate])
@given(
    columns=st.lists(st.sampled_from(list(TYPES)), unique=True, max_size=5),
    rows=st.sampled_from([2, 40, 300]),
    k=st.integers(1, 150),
    ascending=st.booleans(),
    strategy=st.sampled_from(["guided", "epsilon_greedy"]),
    seed=st.integers(0, 2**40),
)
def test_over_random_schemas_a_finished_search_equals_sparks_answer(
    spark, tmp_path_factory, columns, rows, k, ascending, strategy, seed
):
    table, score = table_of(spark, rows, columns), f"xxhash64(id, {seed})"
    index = spark_topk.build_index(table, tmp_path_factory.mktemp("random"), seed=seed)
    result = index.top_k(
        score, k, max_rows=10**6, ascending=ascending, strategy=strategy, seed=seed
    )
    assert_same_rows(result.df, sparks_answer(table, score, k, ascending=ascending))


@pytest.mark.core
def test_mllib_does_the_clustering_and_a_seed_repeats_it(spark, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(mllib, "local_kmeans", None)
    caplog.set_level(logging.INFO, "spark_topk")
    table = make_listings(spark, 400).drop("big")
    first, again = (spark_topk.build_index(table, tmp_path / name, seed=5) for name in "ab")
    assert (first.rows, first.clusters) == (400, 4)
    assert "Features: ['x', 'y', 'make']. Left out as keys: ['id']" in caplog.text
    stored = [
        index._table.rows.drop("_topk_segment").orderBy("_topk_id") for index in (first, again)
    ]
    assert_same_rows(*stored)
    in_first_cluster = ids(stored[0].where("_topk_cluster = 0"))
    assert in_first_cluster != sorted(in_first_cluster)


@pytest.mark.core
def test_no_connect_model_is_left_to_be_collected_during_a_later_call(spark):
    from pyspark.ml.clustering import KMeansModel

    gc.collect()
    gc.disable()
    try:
        centroids = mllib.spark_kmeans(spark, np.array([[0.0], [0.0], [8.0]]), 1, 0)
        left = [item for item in gc.get_objects() if type(item) is KMeansModel]
    finally:
        gc.enable()
    assert centroids[0] == pytest.approx([8 / 3])
    assert not (left and is_connect())


@pytest.mark.core
def test_a_session_that_refuses_caching_settings_and_mllib_still_works(
    spark, listings, tmp_path, monkeypatch
):
    def refuse(*_, **__):
        raise RuntimeError("not supported on serverless compute")

    for name in ("cache", "persist", "checkpoint", "localCheckpoint"):
        monkeypatch.setattr(type(listings), name, refuse)
    monkeypatch.setattr(type(spark.conf), "set", refuse)
    monkeypatch.setattr(type(listings), "rdd", property(refuse), raising=False)
    monkeypatch.setattr("pyspark.ml.clustering.KMeans.fit", refuse)
    spark_topk.build_index(listings, tmp_path, clusters=4)
    index = spark_topk.load_index(spark, tmp_path).cache()
    index.register("locked")
    found = spark_topk.sql(
        spark, "SELECT id FROM locked ORDER BY x DESC LIMIT 5", target_recall=1.0
    )
    assert index.clusters == 4
    assert ids(found) == ids(sparks_answer(listings, "x", 5))


@pytest.mark.core
def test_odd_names_and_paths_stay_text(spark, tmp_path):
    names = [
        "a.b",
        "with space",
        "back`tick",
        "Prénom",
        "score",
        "features",
        "prediction",
        "cluster",
        "x'); --",
    ]
    table = spark.range(150).select(
        *((F.col("id") % (7 + n)).alias(name) for n, name in enumerate(names)), "id"
    )
    path = tmp_path / "a [b] {c}* é%20=x"
    spark_topk.build_index(
        table, path, features=["A.B", "PRÉNOM", "back`tick", "features"], clusters=2
    )
    index = spark_topk.load_index(spark, path)
    assert index.features == ["a.b", "back`tick", "Prénom", "features"]
    score = "`a.b` + `back``tick` + score + id / 1000"
    found = index.top_k(score, 9, score_col="new.score").df
    wanted = (
        table.select("*", F.expr(score).alias("new.score")).orderBy(F.expr(score).desc()).limit(9)
    )
    assert (found.columns, found.collect()) == (wanted.columns, wanted.collect())
    with pytest.raises(InvalidArgumentError, match="score_col='new_score'"):
        index.top_k(score, 9)
    assert spark_topk.build_index(index.df.limit(3), path, mode="overwrite").rows == 3


def test_useless_and_extreme_features_are_survived(spark, tmp_path, caplog):
    features = {
        "nulls": "double(NULL)",
        "constant": "4",
        "nans": "double('NaN')",
        "unique": "uuid()",
        "no_arrays": "CAST(NULL AS ARRAY<FLOAT>)",
        "infinite": "double(if(id % 2 = 0, 'inf', '-inf'))",
        "huge": "pow(-10, id * 2 + id % 2)",
        "tiny": "id * 1e-320D",
        "bad_text": "string(unhex(if(id % 2 = 0, 'ff', 'c328')))",
        "far_dates": "timestamp_seconds(id * 1000000000)",
    }
    table = spark.range(150).selectExpr(
        "id", *(f"{sql} AS {name}" for name, sql in features.items())
    )
    index = spark_topk.build_index(table, tmp_path, features=list(features), clusters=3)
    assert index.features == list(features)[5:]
    assert "['nulls', 'constant', 'nans', 'unique', 'no_arrays']" in caplog.text
    assert np.isfinite(index._unfiltered.everything.vectors).all()
    assert ids(index.top_k("id", 2, max_rows=150).df) == [149, 148]


@pytest.mark.core
def test_vectors_and_images_guide_a_search(spark, tmp_path):
    from pyspark.ml.linalg import Vectors

    def row(n):
        vector = Vectors.sparse(3, {1: n}) if n % 2 else Vectors.dense(0, n, 0)
        image = {0: b"corrupt", 1: None, 2: png(np.eye(9))[:40]}.get(n, png(np.full((5, 7), n / 2)))
        return n, None if n == 7 else vector, Vectors.sparse(2**18, {n * 99: 1}), image

    table = spark.createDataFrame(
        [row(n) for n in range(500)][::-1], ["id", "vector", "wide", "image"]
    )
    for features in (["vector"], ["image"], ["wide", "vector"]):
        index = spark_topk.build_index(
            table, tmp_path, features=features, clusters=1, mode="overwrite"
        )
        found = index.top_k("id", 5, max_rows=96).df
        assert sum(ids(found)) > 5 * 490
    assert found.first()[:4] == table.where(f"id = {found.first().id}").first()[:]


@pytest.mark.parametrize(
    "query",
    [
        pytest.param("SELECT id, id / 2 AS x FROM range(0)", id="no rows"),
        pytest.param("SELECT id, id / 2 AS x FROM range(1)", id="one row"),
        pytest.param("SELECT id % 3 AS id, 1.5 AS x FROM range(90)", id="three distinct rows"),
        pytest.param("SELECT 1 AS id, 'same' AS x FROM range(90)", id="duplicates"),
        pytest.param(
            "SELECT id, id / 2 AS x FROM range(0, 90, 1, 9) WHERE id > 80", id="empty partitions"
        ),
    ],
)
def test_small_and_repetitive_tables(spark, tmp_path, query):
    table = spark.sql(query)
    spark_topk.build_index(table, tmp_path, clusters=16)
    result = spark_topk.load_index(spark, tmp_path).top_k("id", 40)
    assert_same_rows(result.df, sparks_answer(table, "id", 40))
    assert result.exact


def test_a_source_that_changes_between_actions_is_stored_once_and_counted_right(spark, tmp_path):
    draw = F.udf(lambda: float(np.random.default_rng().random()), "double").asNondeterministic()
    table = spark.range(400).withColumn("x", draw()).where(draw() < 0.5)
    index = spark_topk.build_index(table, tmp_path)
    assert index.rows == index.df.count() == index.df.select("id").distinct().count()
    assert_same_rows(index.top_k("x", 400).df, sparks_answer(index.df, "x", 400))


def test_heavy_rows_are_found_by_skipping_pages(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("spark_topk.index.table.BYTES_PER_SKIP", 1)
    rng = np.random.default_rng(0)
    table = spark.createDataFrame(
        [(n, n / 2, rng.bytes(4000)) for n in range(300)], ["id", "x", "blob"]
    )
    index = spark_topk.build_index(table, tmp_path, features=["x"], clusters=2)
    skips = [index._table._worth_skipping(np.array([0]), e) for e in (None, "crc32(blob)", "x")]
    assert skips == [True, True, False]
    assert_same_rows(
        index.top_k("crc32(blob)", 120, max_rows=10**6).df, sparks_answer(table, "crc32(blob)", 120)
    )


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (["id"], {"features": "id"}, "list of column names"),
        (["id"], {"features": []}, "list of column names"),
        (["id"], {"clusters": 0}, "clusters must be"),
        (["id"], {"clusters": 10**6}, "from 1 to 4,096"),
        (["id"], {"mode": "append"}, "mode must be one of"),
        (["map(1, 2) AS m"], {"features": ["m"]}, "Leave it out of features"),
        (["id", "id AS ID"], {}, "same name"),
        (["id AS _topk_row"], {}, "Rename it"),
        (["NULL AS nothing"], {}, "Parquet cannot hold"),
        (["array_repeat(1, 1100000) AS wide"], {}, "the limit is 1,048,576"),
    ],
)
def test_what_cannot_be_indexed_is_refused_before_anything_is_written(
    spark, tmp_path, columns, options, message
):
    with pytest.raises(InvalidArgumentError, match=message):
        spark_topk.build_index(spark.range(1).selectExpr(*columns), tmp_path, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.core
def test_misspelt_features_streams_and_other_objects_are_refused(spark, listings, tmp_path):
    with pytest.raises(ColumnNotFoundError, match=r"Did you mean 'make'\? The table has: id, x"):
        spark_topk.build_index(listings, tmp_path, features=["mkae"])
    with pytest.raises(InvalidArgumentError, match="streaming"):
        spark_topk.build_index(spark.readStream.format("rate").load(), tmp_path)
    with pytest.raises(InvalidArgumentError, match="must be a Spark DataFrame"):
        spark_topk.build_index([1, 2], tmp_path)
