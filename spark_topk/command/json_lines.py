"""The records of JSON lines text, checked one by one."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Iterator
from typing import Any

from spark_topk.errors import InvalidArgumentError

MAX_SHAPES = 5_000


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines that are not blank. `splitlines` would also cut inside JSON strings."""
    return ((n, line) for n, line in enumerate(re.split("\r\n?|\n", text), 1) if line.strip())


def specimens(text: str) -> list[str]:
    """One line of each shape that occurs: all that Spark needs to infer the schema."""
    found: dict[Hashable, str] = {}
    number_or_text: dict[str, bool] = {}
    for number, line in lines(text):
        try:
            record = json.loads(line, object_pairs_hook=_without_repeats)
            if not isinstance(record, dict):
                raise ValueError(f"it is a {type(record).__name__}")
        except ValueError as error:
            raise InvalidArgumentError(
                f"line {number} is not one JSON object ({error}). Mend it; or for a JSON array or "
                "indented JSON, pass --spark-reader --option multiLine=true"
            ) from error
        for name, value in record.items():
            is_text = isinstance(value, str)
            if value is not None and number_or_text.setdefault(name, is_text) != is_text:
                raise InvalidArgumentError(
                    f"field {name!r} is text on some lines only (see line {number}). "
                    "Mend it, or pass --spark-reader to read it all as text"
                )
        found.setdefault(_shape(record), line)
        if len(found) > MAX_SHAPES:
            raise InvalidArgumentError("its records have too many shapes. Pass --spark-reader")
    return list(found.values())


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError("a key is repeated")
    return record


def _shape(value: Any) -> Hashable:
    if isinstance(value, dict):
        return frozenset((name, _shape(inner)) for name, inner in value.items())
    if isinstance(value, list):
        return list, frozenset(map(_shape, value))
    digits = len(str(value)) if isinstance(value, int) and abs(value) >= 2**63 else 0
    return type(value).__name__, digits
