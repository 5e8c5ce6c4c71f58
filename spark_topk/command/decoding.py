"""Text from a file's bytes, however it was saved. Nothing is guessed that could be wrong."""

from __future__ import annotations

import bz2
import codecs
import gzip

from spark_topk.errors import InvalidArgumentError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def decode(data: bytes, encoding: str | None) -> str:
    """A byte-order mark decides first, then `encoding`, and then UTF-8 is expected."""
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    elif data.startswith(b"BZh") and data[4:10] == b"1AY&SY":
        data = bz2.decompress(data)
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked(data[:200])
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise InvalidArgumentError(f"there is no encoding {encoding!r}. Try cp1252") from error
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InvalidArgumentError(
            f"line {line} is not {encoding} (byte 0x{data[error.start]:02X}). "
            "Name the file's encoding, as in --option encoding=cp1252"
        ) from error
    # Marks also turn up inside files that were joined, and DOS ended its files with Ctrl-Z.
    text = text.replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InvalidArgumentError(
            "it holds NUL characters. Check --format, or name its encoding with --option encoding="
        )
    return text


def _unmarked(start: bytes) -> str:
    """UTF-16 gives itself away by a zero in every other byte of ASCII text."""
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    return "utf-16-be" if start[::2].count(0) > len(start) / 4 else "utf-8"
