import json
import shutil
from pathlib import Path

import pytest
from pyspark.sql import functions as F

import spark_topk
from spark_topk import (
    CorruptIndexError,
    IndexExistsError,
    IndexNotFoundError,
    InvalidArgumentError,
    storage,
)
from spark_topk.index import build, manifest
from tests.helpers import ROOT, assert_same_rows, copy_of, ids, make_listings, sparks_answer


@pytest.fixture
def copy(index, spark, tmp_path):
    """Without Hadoop's checksum files, as on an object store."""
    copied = copy_of(index, spark, tmp_path)
    for file in Path(copied.path).rglob("*.crc"):
        file.unlink()
    return copied


def data_files(index):
    return sorted(Path(index.path).rglob("*.parquet"))


def manifest_file(index):
    return next(Path(index.path).rglob("part-*.txt"))


def die(*_, **__):
    raise SystemExit("killed")


@pytest.mark.core
def test_the_index_stored_in_format_1_opens_whole(spark, tmp_path):
    """The folder was written by release 0.1.0 and must never be written again."""
    shutil.copytree(ROOT / "tests/data/index-format-1", tmp_path / "old")
    index = spark_topk.load_index(spark, tmp_path / "old")
    assert (index.rows, index.clusters, index.features) == (80, 3, ["x", "y", "make"])
    grown = index.append(make_listings(spark, 20, start=80))
    assert_same_rows(grown.top_k("x", 100).df, sparks_answer(make_listings(spark, 100), "x", 100))


def test_an_index_can_be_moved(spark, listings, copy, tmp_path):
    Path(copy.path).rename(tmp_path / "moved")
    moved = spark_topk.load_index(spark, tmp_path / "moved")
    assert_same_rows(moved.df, listings, ignore_row_order=True)


@pytest.mark.core
def test_overwrite_is_safe_when_the_source_is_the_index_itself(spark, listings, copy):
    with pytest.raises(IndexExistsError, match="mode='overwrite'"):
        spark_topk.build_index(listings, copy.path)
    old_files = data_files(copy)
    spark_topk.build_index(copy.df.where("id < 50"), copy.path, mode="overwrite")
    assert sorted(ids(spark_topk.load_index(spark, copy.path).df)) == list(range(50))
    assert not any(file.exists() for file in old_files)
    with pytest.raises(CorruptIndexError, match="overwritten"):
        copy.top_k("x", 5)
    with pytest.raises(IndexNotFoundError, match="nothing was appended"):
        copy.append(listings.limit(1))


@pytest.mark.parametrize("mode", ["error", "overwrite"])
@pytest.mark.parametrize("target", ["", "notes/thesis.txt"])
def test_a_folder_or_file_that_is_not_an_index_is_never_overwritten(
    listings, tmp_path, mode, target
):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/thesis.txt").write_text("mine")
    with pytest.raises(IndexExistsError, match="is not an index"):
        spark_topk.build_index(listings, tmp_path / target, mode=mode)
    assert (tmp_path / "notes/thesis.txt").read_text() == "mine"


def test_a_killed_first_build_leaves_no_index_and_does_not_block_the_next(
    spark, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(manifest.Manifest, "write", die)
        spark_topk.build_index(spark.range(9), tmp_path)
    with pytest.raises(IndexNotFoundError, match="no finished index"):
        spark_topk.load_index(spark, tmp_path)
    index = spark_topk.build_index(spark.range(5), tmp_path)
    assert (index.rows, len(data_files(index))) == (5, 1)


@pytest.mark.parametrize(
    ("owner", "step", "rows"),
    [(build, "write_segment", 3000), (storage, "write_record", 3000), (storage, "empty_folder", 5)],
)
def test_a_killed_overwrite_leaves_the_old_index_or_the_new(
    spark, copy, monkeypatch, owner, step, rows
):
    monkeypatch.setattr(owner, step, die)
    with pytest.raises(SystemExit):
        spark_topk.build_index(spark.range(5), copy.path, mode="overwrite")
    assert spark_topk.load_index(spark, copy.path).df.count() == rows


@pytest.mark.core
@pytest.mark.parametrize("damage", ["missing", "truncated"])
def test_damaged_data_is_an_error_even_where_spark_would_skip_it(spark, copy, set_conf, damage):
    set_conf("spark.sql.files.ignoreMissingFiles", "true")
    set_conf("spark.sql.files.ignoreCorruptFiles", "true")
    started = next(copy.search("x", 5, max_rows=3000))
    file = data_files(copy)[3]
    file.unlink() if damage == "missing" else file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(CorruptIndexError, match=file.name):
        spark_topk.load_index(spark, copy.path)
    with pytest.raises(CorruptIndexError, match=file.name):
        started.resume(target_recall=1.0)


@pytest.mark.parametrize(
    "damage",
    [lambda text: "", lambda text: text[:200], lambda text: text.replace('"seed": 0', '"seed": 1')],
)
@pytest.mark.parametrize("checksums", [True, False])
def test_a_damaged_manifest_is_an_error(spark, index, copy, tmp_path, damage, checksums):
    damaged = copy_of(index, spark, tmp_path / "other") if checksums else copy
    manifest_file(damaged).write_text(damage(manifest_file(damaged).read_text()))
    with pytest.raises(CorruptIndexError, match=r"manifest .* is damaged"):
        spark_topk.load_index(spark, damaged.path)


def test_a_newer_format_asks_for_an_upgrade(spark, copy):
    record = json.loads(manifest_file(copy).read_text().splitlines()[0])
    storage.write_record(spark, f"{copy.path}/topk-manifests/a/b", record | {"format_version": 2})
    with pytest.raises(CorruptIndexError, match=r"format version 2.* Upgrade"):
        spark_topk.load_index(spark, copy.path)


@pytest.mark.core
def test_appended_rows_are_searched_and_an_open_index_keeps_its_view(spark, copy):
    new = make_listings(spark, 1000, start=3000)
    grown = copy.append(new.select(*reversed(new.columns)))
    assert (copy.rows, copy.df.count(), grown.rows, grown.clusters) == (3000, 3000, 4000, 8)
    assert max(ids(copy.top_k("id", 5, target_recall=1.0).df)) == 2999
    wanted = sparks_answer(make_listings(spark, 4000), "x", 50)
    assert_same_rows(grown.top_k("x", 50, target_recall=1.0).df, wanted)


@pytest.mark.parametrize("pool_rows", [10**6, 0])
def test_sampling_is_unbiased_between_old_and_new_rows(spark, copy, scorer, monkeypatch, pool_rows):
    monkeypatch.setattr("spark_topk.api.POOL_ROWS", pool_rows)
    monkeypatch.setattr("spark_topk.bandit.sampler.PAGE_ROWS", 100)
    grown = copy.append(make_listings(spark, 1000, start=3000))
    next(grown.search(scorer(), 800, strategy="uniform"))
    assert sum(row >= 3000 for row in scorer.ids) == pytest.approx(200, abs=45)


def test_an_append_is_all_or_nothing(spark, copy, monkeypatch):
    new = make_listings(spark, 10, start=3000)
    with pytest.raises(Exception, match="bad row"):
        copy.append(new.withColumn("big", F.expr("if(id = 3007, raise_error('bad row'), big)")))
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(storage, "write_record", die)
        copy.append(new)
    assert copy.append(new.limit(0)).df.count() == 3000
    assert copy.append(new).df.count() == 3010


def test_appends_that_overlap_both_land(spark, copy, monkeypatch):
    write = storage.write_record

    def write_after_a_rival(*arguments):
        monkeypatch.undo()
        copy.append(make_listings(spark, 5, start=3010))
        write(*arguments)

    monkeypatch.setattr(storage, "write_record", write_after_a_rival)
    grown = copy.append(make_listings(spark, 10, start=3000))
    assert ids(grown.top_k("id", 20, where="id >= 3000").df) == list(range(3014, 2999, -1))


def test_another_schema_is_refused(listings, index):
    other = listings.drop("y").withColumn("x", F.col("x").cast("float"))
    with pytest.raises(InvalidArgumentError, match=r"'x' is float here and double .*'y' is absent"):
        index.append(other)
