"""Tests of whether the index helps a query at all (section 3.2.3)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spark_topk.bandit.tree import Tree


def tree_misleads(tree: Tree, gain: Callable[[int], float]) -> bool:
    """Whether a greedy descent misses the cluster of the highest gain."""
    reached = tree.descend(lambda children: max(children, key=gain))
    return gain(reached) < max(map(gain, tree.leaves()))


def sampling_is_faster(
    gains: np.ndarray, remaining: np.ndarray, scoring_seconds: float, planning_seconds: float
) -> bool:
    """Whether a uniform sample gains more a second than the bandit, which also has to plan."""
    best, mean = gains[remaining > 0].max(), np.average(gains, weights=remaining)
    return bool(mean * (scoring_seconds + planning_seconds) > best * scoring_seconds)
