"""Seconds against Spark's own plan, with costly scorers. Run: python -m benchmarks.wall_clock"""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyspark.sql import Column, DataFrame, SparkSession
from torch import nn

import spark_topk
from benchmarks import datasets, report
from benchmarks.datasets import FLIGHT_FEATURES
from benchmarks.on_spark import (
    RUNS,
    K,
    as_table,
    flights_table,
    precision,
    row_by_row,
    scan,
    session,
    timed,
)

CHANNELS, BLOCKS = 64, 3
SAMPLE = 0.1


class Residual(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        first, second = (nn.Conv2d(CHANNELS, CHANNELS, 3, padding=1) for _ in range(2))
        self.body = nn.Sequential(first, nn.ReLU(), second)

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        return torch.relu(batch + self.body(batch))


def residual_cnn() -> nn.Module:
    torch.manual_seed(0)
    network = nn.Sequential(
        *(nn.Conv2d(1, CHANNELS, 3, padding=1), nn.ReLU()),
        *(Residual() for _ in range(BLOCKS)),
        *(nn.AvgPool2d(4), nn.Flatten(), nn.Linear(CHANNELS * 7 * 7, 10)),
    )
    return datasets.train_on_fashion(network, epochs=1)


@dataclass(frozen=True)
class Case:
    """A table, its index, and some queries. Those of `one_model` differ in the output they take."""

    table: DataFrame
    index: spark_topk.Index
    build_seconds: float
    queries: dict[str, Column]
    one_model: bool


def indexed(table: DataFrame, path: str, features: list[str]) -> tuple[spark_topk.Index, float]:
    build = partial(spark_topk.build_index, table, path, features=features, mode="overwrite")
    seconds, indexes = zip(*(timed(build) for _ in range(RUNS)), strict=True)
    return indexes[-1], float(np.median(seconds))


def cases(spark: SparkSession, folder: str) -> Iterator[Case]:
    table, delay, risk = flights_table(spark, folder)
    queries = {
        "flights, risk": row_by_row(risk, FLIGHT_FEATURES[:-1]),
        "flights, delay": row_by_row(delay),
    }
    yield Case(table, *indexed(table, f"{folder}/a", FLIGHT_FEATURES), queries, one_model=False)

    images, network = datasets.fashion("train")[0], residual_cnn()
    columns = {
        "image": images.reshape(-1, 784) / np.float32(255),
        "pixels": datasets.thumbnails(images),
    }
    table = as_table(
        spark, pd.DataFrame({n: list(v) for n, v in columns.items()}), f"{folder}/fashion"
    )
    options = {"input_shape": (1, 28, 28), "output": "probability", "batch_size": 32}
    queries = {
        f"fashion, {name}": spark_topk.scorers.from_torch(network, label=label, **options)("image")
        for name, label in [("shirt", 6), ("bag", 8), ("sandal", 5)]
    }
    yield Case(table, *indexed(table, f"{folder}/b", ["pixels"]), queries, one_model=True)


def trace(
    load: Callable[[], spark_topk.Index], score: Column, truth: list[float], seed: int
) -> pd.DataFrame:
    """A search without limits. Each time includes `load`, and fetching the rows."""
    started, index = time.perf_counter(), load()
    rounds = [(time.perf_counter() - started, r) for r in index.search(score, K, seed=seed)]
    fetch, _ = timed(rounds[-1][1].df.collect)
    lines = [
        (
            seconds + fetch,
            precision([s for _, s in result._best], truth),
            result.rows_scored / index.rows,
        )
        for seconds, result in rounds
    ]
    return pd.DataFrame(lines, columns=["seconds", "precision", "share"])


def to_good_precision(traces: list[pd.DataFrame]) -> float:
    return np.median([min(t.seconds[t.precision >= 0.9], default=np.inf) for t in traces])


def scans(case: Case) -> dict[str, tuple[float, list[float]]]:
    """For each query, the median time of Spark's own plan, and its answer."""
    seconds, truths = defaultdict(list), {}
    for name, score in case.queries.items():
        for _ in range(math.ceil(RUNS / len(case.queries)) if case.one_model else RUNS):
            taken, truths[name] = timed(partial(scan, case.table, score))
            seconds[case.one_model or name].append(taken)
    print("scans:", *map(np.round, seconds.values()), flush=True)
    return {name: (np.median(seconds[case.one_model or name]), truths[name]) for name in truths}


def measure(case: Case, panels: Iterator[Any]) -> Iterator[tuple[dict[str, str], list[float]]]:
    """For each query, a row of the table and its three speed-ups."""
    load = partial(spark_topk.load_index, case.table.sparkSession, case.index.path)
    for name, (full, truth) in scans(case).items():
        score, seeds = case.queries[name], range(RUNS)
        samples = [timed(partial(scan, case.table.sample(SAMPLE, seed), score)) for seed in seeds]
        sampled, by_sample = np.median([(s, precision(got, truth)) for s, got in samples], axis=0)
        traces = [trace(load, score, truth, seed) for seed in seeds]
        good, end = to_good_precision(traces), pd.DataFrame([t.iloc[-1] for t in traces]).median()
        case.index.cache()
        cached = to_good_precision([trace(lambda: case.index, score, truth, s) for s in seeds])
        case.index.unpersist()

        panel = next(panels)
        for run, lines in enumerate(traces):
            label = "" if run else "spark_topk, each run"
            panel.semilogx(lines.seconds, lines.precision, ".-", color="C0", label=label)
        panel.plot(sampled, by_sample, "s", color="C1", label=f"sample({SAMPLE}), then scan")
        panel.plot(full, 1, "o", color="C3", label="full scan")
        panel.set(title=name, xlabel="Seconds", ylabel="Precision")
        panel.xaxis.set_major_formatter("{x:g}")
        row = {
            "Query": name,
            "Scan": f"{full:.0f} s",
            "To precision 0.9": f"{good:.1f} s, **{full / good:.1f}×**",
            "the same, cached": f"{cached:.1f} s, {full / cached:.1f}×",
            "No limits": f"{end.seconds:.1f} s, {full / end.seconds:.1f}×",
            "its rows, precision": f"{end.share:.1%}, {end.precision:.2f}",
            f"{SAMPLE:.0%} sample, precision": f"{sampled:.0f} s, {by_sample:.2f}",
            "Build": f"{case.build_seconds:.0f} s",
            "Queries to repay it": f"{case.build_seconds / (full - end.seconds):.2f}",
        }
        print(row, flush=True)
        yield row, [full / good, full / cached, full / end.seconds]


def main() -> None:
    figure, axes = report.panels(5, 3)
    panels = iter(axes)
    with session() as (spark, folder):
        rows, ratios = zip(
            *(m for case in cases(spark, folder) for m in measure(case, panels)), strict=True
        )
    to_good, cached, to_end = np.exp(np.log(ratios).mean(axis=0))
    means = {
        "Query": "**geometric mean**",
        "To precision 0.9": f"**{to_good:.1f}×**",
        "the same, cached": f"{cached:.1f}×",
        "No limits": f"{to_end:.1f}×",
    }
    report.publish("wall-clock", [*rows, dict.fromkeys(rows[0], "") | means])
    report.save(figure, "wall_clock")


if __name__ == "__main__":
    main()
