"""One pass over a table that vectorises, assigns, shuffles and stores every row."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from spark_topk import storage
from spark_topk.index import layout, raw
from spark_topk.index.columns import feature_input
from spark_topk.index.layout import CLUSTER, PLACE, ROW, VECTOR
from spark_topk.index.manifest import Manifest, Segment, new_id
from spark_topk.session import column, pandas_udf, task_slots

ROWS_PER_TASK = 250_000
PAGE_BYTES = 32_768
PAGE_ROWS = 5_000
HEAVY_BYTES = 500
PEEK_ROWS = 100
_ASSIGNED = "_topk_assigned"


def write_segment(df: DataFrame, path: str, manifest: Manifest, rows: int) -> Segment:
    """Store `df`, which has about `rows` rows. Nothing reads them until a manifest lists them.

    The source is evaluated once and the files are then counted, so a source that changes between
    two actions does no harm.
    """
    spark, segment, clusters = df.sparkSession, new_id(), len(manifest.clustering)
    folder = layout.segment_folder(path, manifest.build, segment)
    # Spark seeds partition i with seed + i, so streams that are to differ need distant seeds.
    seeds = np.random.default_rng([manifest.seed, len(manifest.segments)]).integers(2**62, size=2)
    lot, place = (F.rand(int(seed)) for seed in seeds)
    position = F.row_number().over(Window.partitionBy(CLUSTER).orderBy(PLACE)) - 1
    own = [column(name) for name in df.columns]
    tasks = min(clusters, max(task_slots(spark), math.ceil(rows / ROWS_PER_TASK)))
    stored = (
        df.select(*own, lot.alias(CLUSTER), place.alias(PLACE))
        .select(*own, PLACE, _assignment(df, manifest, F.col(CLUSTER)).alias(_ASSIGNED))
        .select(*own, PLACE, f"{_ASSIGNED}.*")
        .repartition(4 * tasks if rows > tasks * ROWS_PER_TASK / 2 else tasks, CLUSTER)
        .withColumn(ROW, F.shiftleft(F.col(CLUSTER).cast("long"), 32) + position)
        .sortWithinPartitions(CLUSTER, PLACE)
    )
    # A page is the least that a reader can skip to, so heavy rows get pages of a few rows.
    heavy = _heavy_columns(df)
    page_rows = str(math.ceil(PAGE_BYTES / max(heavy.values())) if heavy else PAGE_ROWS)
    options = {
        "parquet.page.row.count.limit": page_rows,
        "parquet.page.size.row.check.min": page_rows,
    }
    stored.write.options(**options).partitionBy(CLUSTER).parquet(folder)

    sizes = [0] * clusters
    files = layout.segment_files(spark, path, manifest.build).get(segment, {})
    if files:
        reader = spark.read.schema(f"{ROW} long, {CLUSTER} int").options(**storage.STRICT)
        sizes = layout.cluster_sizes(reader.parquet(storage.literal(folder)), clusters)
    return Segment(segment, sizes, files, list(heavy))


def _assignment(df: DataFrame, manifest: Manifest, lot: Column) -> Column:
    """Each row's cluster and vector. Only the features go through pandas, never the rows."""
    encoder, clustering = manifest.encoder, manifest.clustering

    def assign(lots: pd.Series, *inputs: pd.Series) -> pd.DataFrame:
        values = [
            raw.read(f.kind, given.to_dict("records") if f.kind == "vector" else given)
            for f, given in zip(encoder.features, inputs, strict=True)
        ]
        vectors = encoder.encode(values, len(lots))
        clusters = clustering.assign(vectors, lots.to_numpy())
        return pd.DataFrame({CLUSTER: clusters, VECTOR: [row.tobytes() for row in vectors]})

    udf = pandas_udf(assign, f"{CLUSTER} int, {VECTOR} binary").asNondeterministic()
    return udf(lot, *(feature_input(df.schema[f.name]) for f in encoder.features))


def _heavy_columns(df: DataFrame) -> dict[str, float]:
    """The columns whose first values are large, with their mean size in bytes."""
    sizes = {
        name: F.octet_length(column(name) if kind == "binary" else column(name).cast("string"))
        for name, kind in df.dtypes
        if kind.startswith(("string", "binary", "array", "map", "struct", "vector"))
    }
    first = df.select(*sizes.values()).limit(PEEK_ROWS).collect() if sizes else []
    means = {
        name: sum(row[i] or 0 for row in first) / max(len(first), 1) for i, name in enumerate(sizes)
    }
    return {name: mean for name, mean in means.items() if mean > HEAVY_BYTES}
