"""Progress bars, drawn in terminals and notebooks but not in logs."""

from __future__ import annotations

import sys
from typing import Any

from tqdm import tqdm


def notebook() -> Any:
    """The IPython shell, when a notebook is running this code."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


def bar(description: str, total: int | None, unit: str) -> tqdm:
    """Set the environment variable TQDM_DISABLE=1 to hide it."""
    hidden = {} if notebook() or sys.stderr.isatty() else {"disable": True}
    return tqdm(desc=description, total=total, unit=unit, leave=False, **hidden)
