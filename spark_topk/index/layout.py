"""Where things are in an index's folder, and the columns that it adds to the user's."""

from __future__ import annotations

import re

from pyspark.sql import DataFrame, SparkSession

from spark_topk import storage

DATA = "topk-data"
MANIFESTS = "topk-manifests"

SEGMENT = "_topk_segment"
CLUSTER = "_topk_cluster"
ROW = "_topk_row"  # cluster * 2^32 + position within the segment's part of that cluster
PLACE = "_topk_place"  # random, from 0 to 1, and rising with ROW within a cluster
VECTOR = "_topk_vector"

_OWN_FILE = re.compile(rf"/(?:{DATA}|{MANIFESTS})/(x[0-9a-f]{{16}})/[^/]+/(?:[^/]+/)?[^/]+$")


def build_folder(path: str, build: str) -> str:
    return f"{path}/{DATA}/{build}"


def segment_folder(path: str, build: str, segment: str) -> str:
    return f"{build_folder(path, build)}/{SEGMENT}={segment}"


def cluster_sizes(rows: DataFrame, clusters: int) -> list[int]:
    """How many of the stored `rows` are in each cluster."""
    counts = {row[0]: row[1] for row in rows.groupBy(CLUSTER).count().collect()}
    return [counts.get(cluster, 0) for cluster in range(clusters)]


def segment_files(spark: SparkSession, path: str, build: str) -> dict[str, dict[str, int]]:
    """The size of each data file that is really there, by segment and by name within it."""
    found = storage.files(spark, storage.literal(build_folder(path, build)))
    sizes: dict[str, dict[str, int]] = {}
    for address, length in found.select("path", "length").collect() if found else []:
        segment, _, name = address.rpartition(f"/{SEGMENT}=")[2].partition("/")
        sizes.setdefault(segment, {})[name] = length
    return sizes


def survey(spark: SparkSession, path: str) -> tuple[set[str], list[str]]:
    """The builds, finished or not, that have files in `path`, and any files that are not theirs."""
    addresses = storage.list_files(spark, path)
    own = storage.list_files(spark, f"{path}/{DATA}") + storage.list_files(
        spark, f"{path}/{MANIFESTS}"
    )
    builds = {address: match[1] for address in own if (match := _OWN_FILE.search(address))}
    return set(builds.values()), [address for address in addresses if address not in builds]
