"""`register_function`: top-k as a SQL table function."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pyspark.sql import Row, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_topk import checks
from spark_topk.bandit.search import strategy_of
from spark_topk.bandit.stopping import DEFAULT_RECALL
from spark_topk.bandit.strategy import Strategy
from spark_topk.errors import InvalidArgumentError, UnsupportedError
from spark_topk.index.columns import kind_of
from spark_topk.sparksql.task_search import Options, TaskSearch


def register_function(
    spark: SparkSession,
    name: str,
    scorer: Callable[[pd.DataFrame], Any],
    inputs: Sequence[str],
    *,
    target_recall: float = DEFAULT_RECALL,
    ascending: bool = False,
    strategy: str | Strategy = "guided",
    seed: int = 0,
    score_col: str = "score",
) -> None:
    """Register a table function that gives the best k rows of each task, or of each group.

    `scorer` maps a pandas frame of the `inputs` columns to scores. Needs Spark 4.

        register_function(spark, "best", model.predict, ["mileage", "horsepower"])
        spark.sql("SELECT * FROM best(TABLE(listings), 250) ORDER BY score DESC LIMIT 250")
    """
    if int(spark.version.split(".")[0]) < 4:
        raise UnsupportedError(
            f"register_function needs Spark 4, and this is Spark {spark.version}, where a table "
            "function cannot pass its input's columns through. Use spark_topk.sql instead."
        )
    if not callable(scorer) or hasattr(scorer, "evalType"):
        raise InvalidArgumentError(
            "scorer must be a plain Python function from a pandas frame to scores, such as "
            "model.predict. For a UDF, use spark_topk.sql."
        )
    if isinstance(inputs, str) or not len(inputs):
        raise InvalidArgumentError(f"inputs must be a list of column names, not {inputs!r}.")
    target = checks.positive("target_recall", target_recall, 1)
    seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
    options = Options(scorer, target, ascending, strategy_of(strategy), seed)
    function: Any = F.udtf(_table_function(name, options, list(inputs), score_col))
    spark.udtf.register(name, function)


def _table_function(name: str, options: Options, inputs: list[str], score_col: str) -> type:
    from pyspark.sql.udtf import AnalyzeArgument, AnalyzeResult

    @dataclass
    class Analysed(AnalyzeResult):
        columns: dict[str, Any] = field(default_factory=dict)
        k: int = 1

    class TopKFunction:
        @staticmethod
        def analyze(table: AnalyzeArgument, k: AnalyzeArgument) -> AnalyzeResult:
            schema = table.dataType
            if not table.isTable or not isinstance(schema, T.StructType):
                raise InvalidArgumentError(f"Call it as {name}(TABLE(view), k).")
            checks.new_column(score_col, schema.names)
            fields = {
                given: schema[checks.column("input", given, schema.names)] for given in inputs
            }
            return Analysed(
                T.StructType([*schema, T.StructField(score_col, T.DoubleType())]),
                columns={
                    given: (schema.names.index(found.name), kind_of(found.dataType))
                    for given, found in fields.items()
                },
                k=checks.whole("k", k.value, 1, checks.MAX_K),
            )

        def __init__(self, analysed: Analysed) -> None:
            self._search = TaskSearch(options, analysed.columns, analysed.k)

        def eval(self, table: Row, k: int) -> None:
            self._search.add(table)

        def terminate(self) -> Iterator[tuple[Any, ...]]:
            yield from self._search.best()

    return TopKFunction
