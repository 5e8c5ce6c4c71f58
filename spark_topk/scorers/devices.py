"""The GPU and the CPUs that Spark gave to the running task."""

from __future__ import annotations

import os
from collections.abc import Sequence

from pyspark import TaskContext

from spark_topk.errors import UnsupportedError

DEVICES = ("auto", "cpu", "cuda")


def task_cpus() -> int:
    context = TaskContext.get()
    return max(int(context.cpus()), 1) if context else 1


def assigned_gpus() -> Sequence[str]:
    context = TaskContext.get()
    gpu = context.resources().get("gpu") if context else None
    return gpu.addresses if gpu else []


def cuda_ordinal(address: str, visible: str | None) -> int:
    """CUDA's number for the GPU at Spark's `address`, given CUDA_VISIBLE_DEVICES."""
    shown = [name.strip() for name in (visible or "").split(",") if name.strip()]
    if address in shown:
        return shown.index(address)
    if len(shown) == 1:  # Databricks shows a task its own GPU alone, and renumbers the address.
        return 0
    if address.isdigit() and (visible is None or int(address) < len(shown)):
        return int(address)
    raise UnsupportedError(
        f"Spark assigned GPU {address!r} to this task, but CUDA_VISIBLE_DEVICES is {visible!r}. "
        "Make the discovery script list the index of each GPU that the executor can see."
    )


def choose_device(requested: str, cuda_works: bool) -> str:
    """The name of a device, such as "cpu" or "cuda:1".

    "auto" takes a GPU only if Spark assigned one: otherwise every task would crowd onto the first.
    """
    gpus = assigned_gpus()
    if requested == "cpu" or (requested == "auto" and not (gpus and cuda_works)):
        return "cpu"
    if not cuda_works:
        raise UnsupportedError(
            "device='cuda' was asked for, but this executor has no GPU that the library can use. "
            "Run on GPU executors with a CUDA build of the library, or pass device='auto'."
        )
    ordinal = cuda_ordinal(gpus[0].strip(), os.environ.get("CUDA_VISIBLE_DEVICES")) if gpus else 0
    return f"cuda:{ordinal}"
