"""The `%%topk` cell magic."""

from __future__ import annotations

import ast
import shlex
from contextlib import suppress

from IPython import get_ipython
from IPython.display import HTML, display
from pyspark.sql import SparkSession

from spark_topk.errors import InvalidArgumentError
from spark_topk.query.display import as_html, preview
from spark_topk.sparksql.statement import run_statement


def topk(line: str, cell: str) -> None:
    """Run the cell with `spark_topk.sql`, show the rows, and keep the DataFrame in a variable.

    %%topk best max_rows=5000
    SELECT id, valuation(mileage) AS v FROM listings ORDER BY v DESC LIMIT 250
    """
    variables = get_ipython().user_ns
    target, limits = "_topk", {}
    for word in shlex.split(line):
        name, is_option, value = word.partition("=")
        if not name.isidentifier():
            raise InvalidArgumentError(f"Write %%topk [variable] [name=value ...], not {word!r}.")
        if not is_option:
            target = name
            continue
        limits[name] = value
        with suppress(ValueError, SyntaxError):
            limits[name] = ast.literal_eval(value)
    spark = variables.get("spark") or SparkSession.active()
    variables[target], result = run_statement(spark, cell, **limits)
    display(HTML(as_html("Result", result._facts(), preview(variables[target]))))
