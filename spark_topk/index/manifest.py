"""The record of what an index holds. Writing one is what makes a build or an append happen."""

from __future__ import annotations

import dataclasses
import uuid
from dataclasses import dataclass
from typing import Any

from pyspark.sql import SparkSession

from spark_topk import storage
from spark_topk.errors import CorruptIndexError, IndexNotFoundError
from spark_topk.index.clustering import Clustering
from spark_topk.index.encoder import Encoder, Feature
from spark_topk.index.layout import MANIFESTS

FORMAT_VERSION = 1


def new_id() -> str:
    """Begins with a letter, so that Spark never takes a folder named by it for a number."""
    return "x" + uuid.uuid4().hex[:16]


@dataclass(frozen=True)
class Segment:
    """The rows of one build or append: how many there are in each cluster, and in which files."""

    id: str
    sizes: list[int]
    files: dict[str, int]
    heavy_columns: list[str]


@dataclass(frozen=True)
class Manifest:
    generation: int
    build: str
    schema: dict[str, Any]
    seed: int
    encoder: Encoder
    clustering: Clustering
    merges: list[list[int]]
    segments: list[Segment]

    @property
    def rows(self) -> int:
        return sum(sum(segment.sizes) for segment in self.segments)

    @property
    def bytes(self) -> int:
        return sum(sum(segment.files.values()) for segment in self.segments)

    def write(self, spark: SparkSession, path: str) -> None:
        """Commit the last of `segments`, which must be wholly written by now."""
        record = {"format_version": FORMAT_VERSION, **dataclasses.asdict(self)}
        storage.write_record(
            spark, f"{path}/{MANIFESTS}/{self.build}/{self.segments[-1].id}", record
        )

    @classmethod
    def read(cls, spark: SparkSession, path: str) -> Manifest:
        """The newest build at `path`, with every append to it."""
        try:
            manifests = [
                _parse(record) for record in storage.read_records(spark, f"{path}/{MANIFESTS}")
            ]
        except (ValueError, KeyError, TypeError) as error:
            raise CorruptIndexError(
                f"The manifest of the index at {path!r} is damaged: {error}. "
                "Restore the folder from a copy, or build again with mode='overwrite'."
            ) from error
        if not manifests:
            raise IndexNotFoundError(
                f"There is no finished index at {path!r}. Check the path, or call build_index."
            )
        manifests.sort(key=lambda m: (m.generation, m.build, len(m.segments), m.segments[-1].id))
        newest = manifests[-1]
        # Appends that ran at the same time each wrote a manifest that lacks the other's segment.
        segments = {s.id: s for m in manifests if m.build == newest.build for s in m.segments}
        return dataclasses.replace(newest, segments=list(segments.values()))


def _parse(record: dict[str, Any]) -> Manifest:
    version = record.pop("format_version")
    if version != FORMAT_VERSION:
        raise CorruptIndexError(
            f"The index has format version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade spark_topk."
        )
    encoder = record["encoder"]
    parsed: dict[str, Any] = {
        "encoder": Encoder(**encoder | {"features": [Feature(**f) for f in encoder["features"]]}),
        "clustering": Clustering(**record["clustering"]),
        "segments": [Segment(**segment) for segment in record["segments"]],
    }
    return Manifest(**record | parsed)
