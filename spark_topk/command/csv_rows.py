"""The header and rows of CSV text, past titles and blank lines."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice

from spark_topk.errors import InvalidArgumentError

SEPARATORS = ",;\t|"
SNIFF_RECORDS = 200
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)

Record = tuple[int, list[str]]  # The line it ends on, and its fields.


class CsvRows:
    """Iterate once for the data records, each of which has a field for every name in `header`."""

    def __init__(self, text: str, options: Mapping[str, str]) -> None:
        csv.field_size_limit(2**31 - 1)
        self._text, self._options = text, options
        self._skip = int(options.get("skiprows", 0))
        if hint := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):  # Excel's way to name it.
            self._options, self._skip = {"sep": hint[1], **options}, max(self._skip, 1)
        self.separator = self._options.get("sep") or self._sniff()
        records = self._records(self.separator)
        start = list(islice(records, SNIFF_RECORDS))
        if not start:
            raise InvalidArgumentError("it has no rows")
        if options.get("header", "true").lower() == "false":
            self.header = [f"_c{place}" for place in range(len(start[0][1]))]
            self._as_written: list[str] = []
        else:
            place = 0 if "skiprows" in options else _header_place(start)
            self._as_written, start = start[place][1], start[place + 1 :]
            self.header = _names(self._as_written, checked="header" not in options)
        self._rest = chain(start, records)

    def __iter__(self) -> Iterator[Record]:
        width = len(self.header)
        totals = self._options.get("totalrow")
        for line, fields in self._rest:
            if totals != "keep" and _TOTAL.fullmatch(fields[0].strip()):
                if totals == "drop":
                    continue
                raise InvalidArgumentError(  # As a row, it would come first in most queries.
                    f"line {line} looks like a total. Set --option totalRow=drop or totalRow=keep"
                )
            if fields == self._as_written:
                raise InvalidArgumentError(f"line {line} repeats the header. Remove it")
            if len(fields) < width or any(field.strip() for field in fields[width:]):
                raise InvalidArgumentError(
                    f"line {line} has {len(fields)} fields, and the header has {width}. "
                    "Mend the line, or set --option sep=, quote=, escape=, comment= or skipRows="
                )
            yield line, fields[:width]

    def _records(self, separator: str) -> Iterator[Record]:
        quote, escape = self._options.get("quote", '"'), self._options.get("escape")
        comment = self._options.get("comment")
        reader = csv.reader(
            islice(io.StringIO(self._text, newline=None), self._skip, None),
            delimiter=separator,
            quotechar=quote or None,
            quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
            escapechar=None if escape == quote else escape,
            skipinitialspace=separator != " ",
            strict=True,
        )
        try:
            for fields in reader:
                if any(map(str.strip, fields)) and not (comment and fields[0].startswith(comment)):
                    yield self._skip + reader.line_num, fields
        except csv.Error as error:
            raise InvalidArgumentError(
                f"line {self._skip + reader.line_num} has a stray or unclosed quote ({error}). "
                "Mend the line, or set --option escape='\\' or quote="
            ) from error

    def _sniff(self) -> str:
        """The separator that cuts the most records into the same number of fields."""
        agreeing = {}
        for separator in SEPARATORS:
            widths: Counter[int] = Counter()
            with suppress(InvalidArgumentError):
                widths.update(len(f) for _, f in islice(self._records(separator), SNIFF_RECORDS))
            width, count = max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))
            agreeing[separator] = count if width > 1 else 0
        first, second = sorted(agreeing, key=agreeing.__getitem__, reverse=True)[:2]
        if agreeing[first] and agreeing[first] == agreeing[second]:
            raise InvalidArgumentError(
                f"both {first!r} and {second!r} could be its separator. Set --option sep="
            )
        return first


def _header_place(records: list[Record]) -> int:
    """Titles above the header are told by how little of the table's width they fill."""
    width = Counter(len(fields) for _, fields in reversed(records)).most_common(1)[0][0]
    filled = [sum(bool(field.strip()) for field in fields) for _, fields in records]
    enough = min(max(2, width // 2 + 1), max(filled))
    place = next(place for place, count in enumerate(filled) if count >= enough)
    if width == 1 < len(records[place][1]) or (place and filled[place] < max(filled) - 1):
        raise InvalidArgumentError(
            "it is not clear which line is the header. Set --option skipRows= to the number of "
            "lines above it, and sep= to the separator"
        )
    return place


def _names(fields: list[str], *, checked: bool) -> list[str]:
    names = [field.strip() for field in fields]
    while not names[-1]:
        names.pop()
    if checked and (number := next(filter(_NUMBER.fullmatch, names), None)):
        raise InvalidArgumentError(
            f"its header holds the number {number}, so it may be a row of data. "
            "Set --option header=true or header=false, or skipRows="
        )
    return [name or f"_c{place}" for place, name in enumerate(names)]
