"""Building an index and adding to it, each all or nothing."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from spark_topk import checks, progress, storage
from spark_topk.bandit.tree import dendrogram
from spark_topk.errors import (
    CorruptIndexError,
    IndexExistsError,
    IndexNotFoundError,
    InvalidArgumentError,
)
from spark_topk.index import cache, layout
from spark_topk.index.clustering import MAX_CLUSTERS, Clustering, default_clusters
from spark_topk.index.columns import check_source, choose_features
from spark_topk.index.manifest import Manifest, new_id
from spark_topk.index.mllib import spark_kmeans
from spark_topk.index.sample import fit_encoder, peek
from spark_topk.index.writer import write_segment
from spark_topk.session import column


def build(
    df: DataFrame,
    path: str,
    features: Sequence[str] | None,
    clusters: int | None,
    seed: int,
    mode: str,
) -> Manifest:
    """Write a new index beside any old one, commit it, and only then delete the old one."""
    schema = check_source(df)
    kinds = choose_features(schema, features)
    seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
    if clusters is not None:
        clusters = checks.whole("clusters", clusters, 1, MAX_CLUSTERS)
    spark = df.sparkSession
    generation, old_builds = _claim(
        spark, path, checks.one_of("mode", mode, ["error", "overwrite"])
    )
    sample_rows = peek(df, kinds)

    with progress.bar("Building the index", 3, "step") as bar:
        rows = df.count()
        share = sample_rows / max(rows, 1)
        encoder, sample = fit_encoder(df, kinds, share, seed, named=features is not None)
        bar.update()
        count = clusters or default_clusters(rows)
        clustering = Clustering.fit(sample, count, seed, partial(spark_kmeans, spark))
        merges = dendrogram(clustering.centres())
        bar.update()
        manifest = Manifest(
            generation, new_id(), schema.jsonValue(), seed, encoder, clustering, merges, []
        )
        manifest = dataclasses.replace(manifest, segments=[write_segment(df, path, manifest, rows)])
        manifest.write(spark, path)
        bar.update()
    for old in old_builds:
        cache.release_all(old)
        storage.empty_folder(spark, f"{path}/{layout.MANIFESTS}/{old}")
        storage.empty_folder(spark, layout.build_folder(path, old))
    return manifest


def _claim(spark: SparkSession, path: str, mode: str) -> tuple[int, set[str]]:
    """Check that `path` may be built at. Returns the next generation and the builds to delete."""
    builds, strangers = layout.survey(spark, path)
    if strangers:
        raise IndexExistsError(
            f"{path!r} is not an index: it holds other files, such as {strangers[0]!r}. "
            "They are never overwritten. Choose an empty or new folder."
        )
    try:
        generation = Manifest.read(spark, path).generation if builds else 0
    except IndexNotFoundError:
        return 1, builds  # What a killed build left behind.
    except CorruptIndexError:
        generation = 0
    if builds and mode == "error":
        raise IndexExistsError(
            f"There is an index at {path!r}. Open it with load_index, or pass mode='overwrite'."
        )
    return generation + 1, builds


def append(df: DataFrame, path: str, opened: Manifest) -> None:
    """Add the rows of `df` to the clusters of the index that was `opened` from `path`."""
    wanted = T.StructType.fromJson(opened.schema)
    _check_same_columns(wanted, check_source(df))
    spark = df.sparkSession
    df = df.select(*(column(name).alias(name) for name in wanted.names))
    current = _still_there(spark, path, opened)
    segment = write_segment(df, path, current, df.count())
    if any(segment.sizes):
        current = _still_there(spark, path, opened)
        dataclasses.replace(current, segments=[*current.segments, segment]).write(spark, path)


def _check_same_columns(wanted: T.StructType, given: T.StructType) -> None:
    old, new = ({f.name.lower(): f.dataType.simpleString() for f in s} for s in (wanted, given))
    differences = [
        f"{name!r} is {new.get(name, 'absent')} here and {old.get(name, 'absent')} in the index"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    if differences:
        raise InvalidArgumentError(
            f"The new rows have another schema: {'; '.join(differences)}. "
            "Select and cast them to match, or build a new index."
        )


def _still_there(spark: SparkSession, path: str, opened: Manifest) -> Manifest:
    current = Manifest.read(spark, path)
    if current.build != opened.build:
        raise IndexNotFoundError(
            f"The index at {path!r} has been overwritten, so nothing was appended. "
            "Open the new one with load_index."
        )
    return current
