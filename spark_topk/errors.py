"""The errors that spark_topk raises on purpose. All derive from `TopKError`."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from spark_topk.query.result import Result


class TopKError(Exception):
    """Root of every error that spark_topk raises on purpose."""


class InvalidArgumentError(TopKError, ValueError):
    """An argument, or the table it describes, cannot be used as given."""


class ColumnNotFoundError(InvalidArgumentError):
    """A name is not a column of the table."""


class UnsupportedError(TopKError):
    """This Spark version or machine lacks something that the call needs."""


class UnsupportedQueryError(InvalidArgumentError):
    """A SQL statement is not one that the index can speed up."""


class IndexNotFoundError(TopKError):
    """There is no finished index at a path."""


class IndexExistsError(TopKError):
    """A path to build at is already in use."""


class CorruptIndexError(TopKError):
    """An index is damaged, or is in a format that this release cannot read."""


class CheckpointError(TopKError):
    """A checkpoint is damaged, or belongs to another index or query."""


class ScorerError(TopKError):
    """Scoring failed. `result` is the best answer so far, and `result.resume()` goes on from it."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result
