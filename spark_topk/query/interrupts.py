"""Ctrl-C and a notebook's stop button."""

from __future__ import annotations

import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyspark.sql import SparkSession

from spark_topk.session import spark_context


@contextmanager
def cancel_on_interrupt(spark: SparkSession) -> Iterator[None]:
    """Cancel the jobs started in this block, and no others, if a KeyboardInterrupt ends it."""
    tag = f"spark-topk-{uuid.uuid4().hex}"
    if context := spark_context(spark):
        add, cancel, remove = context.addJobTag, context.cancelJobsWithTag, context.removeJobTag
    else:
        add, cancel, remove = spark.addTag, spark.interruptTag, spark.removeTag
    with suppress(Exception):  # A platform that refuses tags can still run the jobs.
        add(tag)
    # PySpark's own handler would cancel every job, through the connection that is busy waiting.
    handler: Any = signal.getsignal(signal.SIGINT)
    if getattr(handler, "__module__", "").startswith("pyspark"):
        handler = signal.default_int_handler
    try:
        with _handled_by(handler):
            yield
    except KeyboardInterrupt:
        with suppress(Exception):
            cancel(tag)
        raise
    finally:
        with suppress(Exception):
            remove(tag)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold an interrupt back until the block ends."""
    held: list[Any] = []
    with _handled_by(lambda *received: held.append(received)):
        yield
    if held:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _handled_by(handler: Callable[..., Any]) -> Iterator[None]:
    before = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(before):
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
