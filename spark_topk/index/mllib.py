"""k-means by Spark MLlib."""

from __future__ import annotations

import gc
import logging

import numpy as np
from pyspark.sql import SparkSession
from pyspark.sql import types as T

from spark_topk.index.clustering import ITERATIONS, local_kmeans
from spark_topk.session import cause_of, spark_context

log = logging.getLogger("spark_topk")


def spark_kmeans(spark: SparkSession, vectors: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Centroids from MLlib, or from scikit-learn on a platform that does not offer it."""
    try:
        return _mllib(spark, vectors, count, seed)
    except Exception as error:  # Connect before Spark 4 and Databricks each refuse in their way.
        log.info("MLlib is not available (%s), so scikit-learn clusters instead.", cause_of(error))
        return local_kmeans(vectors, count, seed)
    finally:
        # A Connect model calls the server when it is collected. Left to chance, that can happen
        # in the middle of another call, and the two then wait for each other for ever.
        if not spark_context(spark):
            gc.collect()


def _mllib(spark: SparkSession, vectors: np.ndarray, count: int, seed: int) -> np.ndarray:
    from pyspark.ml.clustering import KMeans

    # Random starts follow the density of the rows, which gives clusters of like size in few jobs.
    kmeans = KMeans(k=count, seed=seed, maxIter=ITERATIONS, initMode="random")
    schema = T.StructType().add("features", T.ArrayType(T.DoubleType(), containsNull=False))
    sample = spark.createDataFrame([(row,) for row in vectors.tolist()], schema)
    # In one sorted partition, so that the centroids do not depend on the number of executors.
    return np.array(
        kmeans.fit(sample.repartition(1).sortWithinPartitions("features")).clusterCenters()
    )
