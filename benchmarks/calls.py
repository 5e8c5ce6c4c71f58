"""How many model calls each strategy needs. Run: python -m benchmarks.calls [part ...]"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from benchmarks import report
from benchmarks.replay import Replay, index_of, replay
from benchmarks.workloads import NOISE, REAL, SYNTHETIC, TABLES, TUNED_ON, Workload, scored
from spark_topk import EpsilonGreedy
from spark_topk.bandit.search import STRATEGIES
from spark_topk.bandit.stopping import Limits

SEEDS = range(5)
TO_THE_END, DEFAULT = Limits(target_recall=1.0), Limits.checked(None, None, None)
SHARES = np.geomspace(0.002, 1, 60)
ABLATIONS = {
    "all on": EpsilonGreedy(),
    "no tree": EpsilonGreedy(use_tree=False),
    "no range extension": EpsilonGreedy(extend_range=False),
    "no lowest-bin extension": EpsilonGreedy(extend_lowest_bin=False),
    "no subtraction": EpsilonGreedy(subtract_empty=False),
    "no fallbacks": EpsilonGreedy(tree_fallback=False, clustering_fallback=False),
}


def each(measure: Callable[..., Any], *axes: Iterable[Any]) -> np.ndarray:
    """`measure` of every combination, as an array with a dimension for each axis."""
    lists = [list(axis) for axis in axes]
    found = Parallel(os.cpu_count())(delayed(measure)(*case) for case in product(*lists))
    return np.reshape(found, (*map(len, lists), *np.shape(found[0])))


def _curves(run: Replay) -> np.ndarray:
    """Precision and sum of top k at SHARES, then the share at which precision reached 0.9."""
    calls = np.minimum(np.ceil(SHARES * len(run.table)).astype(int), len(run.calls))
    return np.r_[run.precisions[calls - 1], list(map(run.sum_ratio, calls)), run.share_to(0.9)]


def _strategy_curves(
    workload: Workload, strategy: Any, seed: int, clusters: int | None = None
) -> np.ndarray:
    if strategy in ("best scan", "worst scan"):
        order = np.sort(workload.scores)[:: -1 if strategy == "best scan" else 1]
        return _curves(Replay(order, workload.scores, workload.k, []))
    return _curves(
        replay(workload, seed, TO_THE_END, strategy=strategy, clusters=clusters, until=1)
    )


def _draw(
    name: str, workloads: list[Workload], labels: list[str], curves: np.ndarray, part: int
) -> None:
    figure, axes = report.panels(len(workloads), min(len(workloads), 4))
    for panel, workload, lines in zip(axes, workloads, curves, strict=True):
        for label, line in zip(labels, lines, strict=True):
            values = line[part * len(SHARES) :][: len(SHARES)]
            panel.semilogx(100 * SHARES, values, "--" if "scan" in label else "-", label=label)
        panel.set_title(str(workload), fontsize=10)
        panel.xaxis.set_major_formatter("{x:g}%")
        panel.set(xlabel="Rows scored", ylabel=["Precision", "Sum of top k / true sum"][part])
        if part:
            panel.set_ylim(0.4, 1.02)
    report.save(figure, name)


def _table(name: str, workloads: list[Workload], labels: list[str], curves: np.ndarray) -> None:
    rows = [
        {"Workload": workload}
        | {label: f"{line[-1]:.1%}" for label, line in zip(labels, lines, strict=True)}
        for workload, lines in zip(workloads, curves, strict=True)
    ]
    report.publish(name, rows)


def strategies() -> None:
    workloads, labels = [*REAL, SYNTHETIC, NOISE], [*STRATEGIES, "best scan", "worst scan"]
    curves = np.median(each(_strategy_curves, workloads, labels, SEEDS), axis=2)
    _table("strategies", workloads, list(STRATEGIES), curves[:, : len(STRATEGIES)])
    _draw("precision", workloads, labels, curves, 0)
    _draw("sum_top_k", workloads, labels, curves, 1)


def ablations() -> None:
    workloads = [SYNTHETIC, *TUNED_ON[:2]]
    variants = {**ABLATIONS, "ucb": "ucb"}
    curves = np.median(
        each(_strategy_curves, workloads, variants.values(), SEEDS, [128]), axis=(2, 3)
    )
    _table("ablations", workloads, list(variants), curves)
    _draw("ablations", workloads, list(ABLATIONS), curves[:, :-1], 0)


def _at_budget(
    workload: Workload, strategy: Any, seed: int, share: float | None = None
) -> list[float]:
    budget = int((share or workload.target or 0.05) * len(workload.scores))
    run = replay(workload, seed, Limits(max_rows=budget), strategy=strategy)
    return [run.precisions[-1], run.estimates[-1][1]]


def budgets() -> None:
    choices = ["guided", EpsilonGreedy(), EpsilonGreedy(explore_first=False), "ucb"]
    found = each(_at_budget, REAL, choices, SEEDS)[..., 0]
    rows = [
        {
            "Workload": workload,
            "`max_rows`": f"{workload.target or 0.05:.1%}",
            "guided": f"**{np.median(runs[0]):.3f}**",
            "guided, worst seed": f"{runs[0].min():.3f}",
            "epsilon_greedy": f"{np.median(runs[1]):.3f}",
            "the same, not exploring first": f"{np.median(runs[2]):.3f}",
            "ucb": f"{np.median(runs[3]):.3f}",
        }
        for workload, runs in zip(REAL, found, strict=True)
    ]
    report.publish("budgets", rows)


def _stop(workload: Workload, k: int, seed: int) -> list[float]:
    run = replay(workload, seed, DEFAULT, k=k)
    return [run.precisions[-1], run.share]


def stopping() -> None:
    sizes = [10, 250, 2_500]
    found = each(_stop, REAL, sizes, range(10))

    def row(name: object, runs: np.ndarray) -> dict[str, object]:
        cells = {
            f"k = {k:,}": f"{np.mean(at[..., 0] >= 0.9):.0%} / {at[..., 0].min():.2f} / "
            f"{np.median(at[..., 1]):.1%}"
            for k, at in zip(sizes, runs.swapaxes(0, 1), strict=True)
        }
        return {"Workload": name, **cells}

    rows = [row(workload, found[[place]]) for place, workload in enumerate(REAL)]
    report.publish("stopping", [*rows, row("**all**", found)])


def _estimate_and_truth(workload: Workload, seed: int, level: float) -> float:
    run = replay(workload, seed, Limits(target_recall=level))
    return run.precisions[-1]


def calibration() -> None:
    levels = [0.5, 0.8, 0.9]
    found = each(_estimate_and_truth, REAL, SEEDS, levels).reshape(-1, len(levels))
    rows = [
        {
            "`target_recall`": level,
            "Median true recall": f"{np.median(recalls):.2f}",
            "Runs that met the target": f"{np.mean(recalls >= level):.0%}",
            "Worst": f"{recalls.min():.2f}",
        }
        for level, recalls in zip(levels, found.T, strict=True)
    ]
    report.publish("calibration", rows)


def noise() -> None:
    shares = [0.05, 0.2, 0.5]
    found = each(_at_budget, [NOISE], ["guided", "uniform"], range(20), shares)[0].mean(axis=1)
    rows: list[dict[str, object]] = [
        {
            "Limit": f"`max_rows` of {share:.0%}",
            "Precision, guided": f"{guided[0]:.3f}",
            "Precision, uniform": f"{uniform[0]:.3f}",
            "Estimated recall, guided": f"{guided[1]:.3f}",
        }
        for share, guided, uniform in zip(shares, *found, strict=True)
    ]
    report.publish("noise", rows)
    recall, share = each(_stop, [NOISE], [250], range(10))[0, 0].T
    stop = {"Least share scored": f"{share.min():.1%}", "Worst true recall": f"{recall.min():.3f}"}
    report.publish("noise-stop", [stop])


def _warm(workload: Workload, seed: int) -> list[float]:
    vectors = index_of(workload.table, seed, None)[0].vectors
    unrelated = vectors @ np.random.default_rng(seed).normal(size=vectors.shape[1])
    before = Workload(workload.table, f"earlier {workload.model}").scores
    lessons = [replay(workload, seed, DEFAULT, scores=s).examples for s in (before, unrelated)]
    runs = [replay(workload, seed, TO_THE_END, earlier=e, until=0.9) for e in (None, *lessons)]
    stopped = replay(workload, seed, DEFAULT, earlier=lessons[0])
    return [*(run.share_to(0.9) for run in runs), stopped.share, stopped.precisions[-1]]


def warm_start() -> None:
    found = each(_warm, TUNED_ON, SEEDS)
    rows = []
    for workload, runs in zip(TUNED_ON, found, strict=True):
        cold, retrained, unrelated, stopped, _ = np.median(runs, axis=0)
        rows.append(
            {
                "Workload": workload,
                "Cold": f"{cold:.2%}",
                "Retrained / cold": f"{retrained / cold:.2f}",
                "Unrelated / cold": f"{unrelated / cold:.2f}",
                "Retrained, no limits: rows scored": f"{stopped:.1%}",
                "and worst true recall": f"{runs[:, -1].min():.2f}",
            }
        )
    report.publish("warm-start", rows)


PARTS = [budgets, strategies, ablations, stopping, calibration, noise, warm_start]

if __name__ == "__main__":
    for table in TABLES:
        scored(table)  # Once, before the workers would each train the same models.
    for part in PARTS:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
