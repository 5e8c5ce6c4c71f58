"""`ORDER BY model(row) DESC LIMIT k` on Spark, while scoring a few percent of the rows.

index = spark_topk.build_index(listings, "indexes/listings")
index.top_k(valuation("mileage", "make"), k=250).df.show()
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from spark_topk.checks import optional_module as _optional_module
from spark_topk.errors import (
    CheckpointError,
    ColumnNotFoundError,
    CorruptIndexError,
    IndexExistsError,
    IndexNotFoundError,
    InvalidArgumentError,
    ScorerError,
    TopKError,
    UnsupportedError,
    UnsupportedQueryError,
)

if TYPE_CHECKING:
    from spark_topk import scorers
    from spark_topk.api import Index, build_index, load_index
    from spark_topk.bandit.baselines import UCB
    from spark_topk.bandit.epsilon_greedy import EpsilonGreedy
    from spark_topk.bandit.guided import Guided
    from spark_topk.query.result import Result
    from spark_topk.sparksql.function import register_function
    from spark_topk.sparksql.statement import sql

__version__ = "0.1.0"

__all__ = [
    "UCB",
    "CheckpointError",
    "ColumnNotFoundError",
    "CorruptIndexError",
    "EpsilonGreedy",
    "Guided",
    "Index",
    "IndexExistsError",
    "IndexNotFoundError",
    "InvalidArgumentError",
    "Result",
    "ScorerError",
    "TopKError",
    "UnsupportedError",
    "UnsupportedQueryError",
    "build_index",
    "load_index",
    "register_function",
    "scorers",
    "sql",
]

# Imported on first use: executors then start quickly, and the bandit works without PySpark.
_HOMES = {
    "Index": "api",
    "build_index": "api",
    "load_index": "api",
    "Result": "query.result",
    "EpsilonGreedy": "bandit.epsilon_greedy",
    "Guided": "bandit.guided",
    "UCB": "bandit.baselines",
    "register_function": "sparksql.function",
    "sql": "sparksql.statement",
    "scorers": "scorers",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if not _HOMES[name].startswith("bandit"):
        _optional_module("pyspark", "spark")
    module = importlib.import_module(f"{__name__}.{_HOMES[name]}")
    return module if name == _HOMES[name] else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(__all__)


def load_ipython_extension(shell: Any) -> None:
    """`%load_ext spark_topk` adds the `%%topk` cell magic."""
    from spark_topk.sparksql.magic import topk

    shell.register_magic_function(topk, "cell", "topk")
