"""Argument checks that run on the driver before any job starts."""

from __future__ import annotations

import difflib
import importlib
import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from types import ModuleType
from typing import Any

from spark_topk.errors import ColumnNotFoundError, InvalidArgumentError, UnsupportedError

MAX_K = 1_000_000
MAX_SEED = 2**63 - 1


def whole(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """`value` as an int, which must lie from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise InvalidArgumentError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def positive(name: str, value: Any, high: float = math.inf) -> float:
    """`value` as a float, which must be above zero and at most `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= high:
        bounds = "" if high == math.inf else f" and at most {high:g}"
        raise InvalidArgumentError(f"{name} must be a number above 0{bounds}, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, which must be among `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InvalidArgumentError(f"{name} must be one of {listed}, not {value!r}.")
    return value


def column(role: str, name: Any, columns: Sequence[str]) -> str:
    """The table's own spelling of `name`. As in Spark, letter case does not matter."""
    spelling = {known.lower(): known for known in columns}
    if isinstance(name, str) and name.lower() in spelling:
        return spelling[name.lower()]
    close = difflib.get_close_matches(str(name).lower(), spelling, n=1)
    hint = f" Did you mean {spelling[close[0]]!r}?" if close else ""
    raise ColumnNotFoundError(
        f"{role} {name!r} is not a column.{hint} The table has: {', '.join(columns)}."
    )


def new_column(score_col: Any, columns: Sequence[str]) -> None:
    """Refuse a name for the score that would hide one of the table's own columns."""
    if not isinstance(score_col, str) or not score_col:
        raise InvalidArgumentError(f"score_col must be a column name, not {score_col!r}.")
    if score_col.lower() in map(str.lower, columns):
        raise InvalidArgumentError(
            f"The table already has a column {score_col!r}. Give the new score another name, "
            f"such as score_col='new_{score_col}'."
        )


def optional_module(name: str, extra: str) -> ModuleType:
    """Import a module that one of the package's extras installs."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise UnsupportedError(
            f"This needs {name.split('.')[0]}, which could not be imported ({error}). "
            f"Install spark_topk with its [{extra}] extra."
        ) from error
