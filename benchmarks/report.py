"""Puts a benchmark's figures into docs/benchmarks.md, so that the page cannot drift from them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"


def publish(name: str, rows: Sequence[Mapping[str, object]]) -> None:
    """Print a table, and put it between the page's `<!-- name -->` and `<!-- end -->` marks."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(str, row.values()) for row in rows)]
    table = "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
    print(f"\n{name}\n{table}", flush=True)
    page = DOCS / "benchmarks.md"
    marks = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    text, found = marks.subn(lambda match: f"{match[1]}{table}\n{match[2]}", page.read_text())
    if not found:
        raise SystemExit(f"{page} has no <!-- {name} --> mark.")
    page.write_text(text)


def panels(count: int, columns: int) -> tuple[Any, list[Any]]:
    """A figure with `count` plots in a grid."""
    from matplotlib.figure import Figure

    rows = -(-count // columns)
    figure = Figure(figsize=(3.6 * columns, 2.7 * rows + 0.5), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def save(figure: Any, name: str) -> None:
    """Save a figure under docs/images, with one legend for all its plots."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=min(len(labels), 7), frameon=False
    )
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=80)
