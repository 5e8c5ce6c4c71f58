"""Indexes and results as text, HTML and plots. Every value is escaped on its way into HTML."""

from __future__ import annotations

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from spark_topk import progress
from spark_topk.checks import optional_module

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyspark.sql import DataFrame

    from spark_topk.query.result import Result

PREVIEW_ROWS = 10
PREVIEW_CHARACTERS = 60


def as_text(title: str, facts: Mapping[str, str]) -> str:
    width = max(map(len, facts))
    return "\n".join([title, *(f"  {name:{width}}  {value}" for name, value in facts.items())])


def as_html(title: str, facts: Mapping[str, str], below: str = "") -> str:
    left = 'style="text-align:left;padding-right:1em"'
    lines = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
        for name, value in facts.items()
    )
    return f"<div><p><b>{html.escape(title)}</b></p><table>{lines}</table>{below}</div>"


def preview(df: DataFrame) -> str:
    """The first rows as an HTML table."""
    cells = [[_cell(value) for value in row] for row in df.take(PREVIEW_ROWS)]
    table = pd.DataFrame(cells, columns=df.columns).to_html(index=False, border=0, escape=True)
    return f"<p>First {len(cells)} rows</p>{table}"


def _cell(value: Any) -> str:
    if isinstance(value, (bytes, bytearray)):
        return f"{len(value):,} bytes"
    text = "null" if value is None else f"{value:.8g}" if isinstance(value, float) else str(value)
    return text if len(text) <= PREVIEW_CHARACTERS else text[:PREVIEW_CHARACTERS] + "…"


def plot(history: pd.DataFrame) -> Figure:
    pyplot = optional_module("matplotlib.pyplot", "plots")
    figure: Figure
    figure, panels = pyplot.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    titles = {"sum_top_k": "Sum of top k", "kth_score": "k-th score"}
    titles["estimated_recall"] = "Estimated recall"
    for panel, (name, title) in zip(panels, titles.items(), strict=True):
        panel.plot(history["rows_scored"], history[name], marker="o", markersize=4)
        panel.set(title=title, xlabel="Rows scored", xlim=(0, None))
        panel.grid(alpha=0.3)
    panels[-1].set_ylim(0, 1.03)
    pyplot.close(figure)  # A notebook would otherwise show it twice.
    return figure


class LiveView:
    """A progress bar and, in a notebook, the running result above it."""

    def __init__(self, rows: float) -> None:
        self._bar = progress.bar("Scoring", int(rows), "row")
        self._handle: Any = None

    def __enter__(self) -> LiveView:
        return self

    def show(self, result: Result) -> Result:
        self._bar.set_postfix_str(f"estimated recall {result.estimated_recall:.2f}", refresh=False)
        self._bar.update(result.rows_scored - self._bar.n)
        if progress.notebook():
            self._draw(as_html("Searching", result._facts()))
        return result

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        if self._handle:
            self._draw("")

    def _draw(self, markup: str) -> None:
        from IPython.display import HTML, display

        if self._handle:
            self._handle.update(HTML(markup))
        else:
            self._handle = display(HTML(markup), display_id=True)
