"""The type of each CSV column, from the shapes of all of its values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from spark_topk.errors import InvalidArgumentError

MOSTLY = 0.8
_GAP = "[ \u00a0\u202f'’]"
_SIGN = "[-+−]?"
_EXPONENT = "(?:[eE][-+]?[0-9]+)?"


def _fraction(mark: str, grouping: str) -> str:
    grouped = f"[0-9]{{1,3}}(?:(?:{grouping}|{_GAP})[0-9]{{3}})+(?:{mark}[0-9]+)?"
    return f"{_SIGN}(?:[0-9]*{mark}[0-9]+|{grouped}){_EXPONENT}"


_SHAPES = {
    "absent": r"(?i:na|n/a|#n/a|null|none|nan|\\n|-)",
    "flag": "(?i:true|false)",
    "code": "0[0-9]+|[0-9]{20,}",  # Postcodes and the like, which a number would spoil.
    "whole": f"{_SIGN}(?:[0-9]{{1,19}}|[0-9]{{1,3}}(?:{_GAP}[0-9]{{3}})+)",
    "unsure_point": rf"{_SIGN}[1-9][0-9]{{0,2}}\.[0-9]{{3}}",
    "unsure_comma": f"{_SIGN}[1-9][0-9]{{0,2}},[0-9]{{3}}",
    "real": f"{_SIGN}(?:[0-9]+{_EXPONENT}|(?i:inf|infinity))",
    "point": _fraction("[.]", ","),
    "comma": _fraction(",", "[.]"),
    "date": "[0-9]{4}-[0-9]{2}-[0-9]{2}",
    "timestamp": r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9]{2}:[0-9]{2}(?::[0-9.]+)?(?:Z|[-+][0-9:]+)?",
    "local_date": r"(?:[0-9]{1,2}[-./ ](?:[0-9]{1,2}|[A-Za-z]{3,9})[-./ ](?:[0-9]{4}|[0-9]{2})"
    r"|[0-9]{4}[-./][0-9]{1,2}[-./][0-9]{1,2}|[A-Za-z]{3,9} [0-9]{1,2}, [0-9]{4})(?:[ T][0-9].*)?",
    "decorated": rf"{_SIGN}[$€£¥] ?{_SIGN}[0-9., ]+|{_SIGN}[0-9][0-9., ]*\s?[$€£¥%]|\([0-9.,]+\)"
    r"|[0-9.,]+-|='?\"[0-9.,]+\"|'[-0-9.,]+",
}
_SHAPE = re.compile("|".join(f"(?P<{name}>{pattern})" for name, pattern in _SHAPES.items()))
_NUMBERS = {"whole", "real", "point", "comma", "unsure_point", "unsure_comma"}
_TIMES = {"date", "timestamp", "local_date"}


def shape_of(value: str) -> str:
    match = _SHAPE.fullmatch(value)
    shape = str(match.lastgroup) if match else "text"
    return "code" if shape == "whole" and abs(int(_digits(value))) >= 2**63 else shape


def _digits(value: str) -> str:
    return re.sub(_GAP, "", value).replace("−", "-")


@dataclass
class Profile:
    """How many of a column's values have each shape, and where the first of each stands."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def see(self, value: str, file: str, line: int) -> None:
        shape = shape_of(value)
        self.counts[shape] += 1
        if shape not in self.examples:
            self.examples[shape] = f"{value[:40]!r} on line {line} of {file}"

    def merge(self, other: Profile) -> None:
        self.counts += other.counts
        self.examples = other.examples | self.examples


@dataclass(frozen=True)
class Reading:
    """A column's Spark type, and how its values become text that Spark casts to that type."""

    type: str
    decimal: str = "."
    pattern: str | None = None

    def clean(self, value: str) -> str | None:
        if self.type == "string":
            return value
        if shape_of(value) == "absent":
            return None
        if self.type not in ("bigint", "double"):
            return value
        grouping = "," if self.decimal == "." else "."
        return _digits(value).replace(grouping, "").replace(",", ".")


def readings(
    profiles: Mapping[str, Profile], separator: str, options: Mapping[str, str]
) -> list[Reading]:
    """How to read each column. Where its values could mean two things, raise."""
    text = options.get("text", "").split(",")
    typed = {name: p for name, p in profiles.items() if name not in text}
    numeric = [p for p in typed.values() if set(p.counts) <= _NUMBERS | {"absent"}]
    marks = {mark for p in numeric for mark in ("point", "comma") if p.counts[mark]}
    if not marks and separator == ",":
        marks = {"comma-separated"}
    return [
        _reading(name, profile, marks, options) if name in typed else Reading("string")
        for name, profile in profiles.items()
    ]


def _reading(name: str, profile: Profile, marks: set[str], options: Mapping[str, str]) -> Reading:
    counts = Counter({shape: n for shape, n in profile.counts.items() if shape != "absent"})
    shapes = set(counts)

    def unclear(shape: str, problem: str, fix: str) -> InvalidArgumentError:
        return InvalidArgumentError(
            f"Column {name!r} has {profile.examples[shape]}, {problem}. {fix}, "
            f"or keep the column as text with --option text={name}."
        )

    def share(kinds: set[str]) -> float:
        return sum(counts[shape] for shape in kinds) / counts.total()

    if not shapes or (shapes <= {"whole", "code"} and "code" in shapes):
        return Reading("string")
    if shapes == {"flag"}:
        return Reading("boolean")
    if shapes <= _TIMES:
        pattern = options.get("dateformat") if "local_date" in shapes else None
        if "local_date" in shapes and not pattern:
            raise unclear(
                "local_date",
                "a date that is not ISO 8601",
                "Set --option dateFormat=d/M/yyyy or the like",
            )
        timed = "timestamp" in shapes or bool(re.search("[Hh]", pattern or ""))
        return Reading("timestamp" if timed else "date", pattern=pattern)
    if shapes <= _NUMBERS:
        decimal = options.get("decimal") or _decimal_mark(shapes, marks)
        if decimal is None:
            shape = min(shapes - {"whole", "real"})
            raise unclear(
                shape, "whose decimal mark is not clear", "Set --option decimal=. or decimal=,"
            )
        own, other = ("point", "comma") if decimal == "." else ("comma", "point")
        if other in shapes:
            raise unclear(other, f"which does not have {decimal!r} as its decimal mark", "Mend it")
        fractional = shapes & {own, f"unsure_{own}", "real"}
        return Reading("double" if fractional else "bigint", decimal)
    if "decorated" in shapes and share(_NUMBERS | {"decorated"}) >= MOSTLY:
        raise unclear(
            "decorated", "a number with a unit or other formatting", "Save it as a plain number"
        )
    for kinds, called in ((_NUMBERS, "numbers"), (_TIMES, "dates")):
        if share(kinds) >= MOSTLY:
            raise unclear(
                min(shapes - kinds), f"among {called}", "Mend it, name it with --option nullValue="
            )
    return Reading("string")


def _decimal_mark(shapes: set[str], table_marks: set[str]) -> str | None:
    """1.234 and 1,234 can each mean two things. The column decides which, or else the table."""
    marks = shapes & {"point", "comma"} or table_marks
    if not shapes & {"unsure_point", "unsure_comma", "point", "comma"} or marks == {"point"}:
        return "."
    if marks == {"comma-separated"}:
        return None if "unsure_comma" in shapes else "."
    return "," if marks == {"comma"} else None
