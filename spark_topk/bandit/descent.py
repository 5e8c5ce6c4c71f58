"""A round as many small pulls, each of which descends the tree (section 3.2.5)."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod

import numpy as np

from spark_topk.bandit.rows import Rows
from spark_topk.bandit.strategy import Planner, State
from spark_topk.bandit.tree import Tree

MAX_PULLS = 500


class TreePlanner(Planner):
    """Subclasses say which child a pull goes to."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.tree = Tree.from_merges(state.merges)
        self.pulls = 0

    @abstractmethod
    def choose(self, children: list[int]) -> int:
        """Pick one of two or more nodes that still have rows."""

    def pull(self, tree: Tree) -> int:
        """The cluster that the next pull draws from."""
        return tree.descend(self.choose)

    def pulled(self, path: list[int], rows: int, emptied: bool) -> None:
        """Hear that the round being planned takes `rows` more from the cluster `path[0]`."""

    def plan(self, size: int) -> Rows:
        return self.state.sampler.draw(self.counts(size))

    def counts(self, size: int) -> np.ndarray:
        """Share `size` rows among the clusters."""
        remaining = self.state.sampler.remaining
        left, size = remaining.copy(), min(size, int(remaining.sum()))
        tree = copy.deepcopy(self.tree)  # A cluster is only empty once its rows have been scored.
        for leaf in np.intersect1d(tree.leaves(), np.flatnonzero(left == 0)).tolist():
            tree.drop(leaf)
        pull_size = math.ceil(size / MAX_PULLS)
        while size > 0:
            self.pulls += 1
            leaf = self.pull(tree)
            rows = min(pull_size, size, int(left[leaf]))
            left[leaf] -= rows
            size -= rows
            self.pulled(tree.path(leaf), rows, not left[leaf])
            if not left[leaf]:
                tree.drop(leaf)
        return np.asarray(remaining - left)

    def any_of(self, nodes: list[int]) -> int:
        return nodes[int(self.state.rng.random() * len(nodes))]

    def best_of(self, nodes: list[int], values: list[float]) -> int:
        """The node of the highest value. Ties are broken at random."""
        top = max(values)
        return self.any_of([n for n, value in zip(nodes, values, strict=True) if value == top])

    def by_node(self, rows: Rows, values: np.ndarray) -> dict[int, np.ndarray]:
        """The values of the rows below each node."""
        parts: dict[int, list[np.ndarray]] = {}
        for leaf in np.unique(rows.clusters).tolist():
            own = values[rows.clusters == leaf]
            for node in self.tree.path(leaf):
                parts.setdefault(node, []).append(own)
        return {node: np.concatenate(below) for node, below in parts.items()}
