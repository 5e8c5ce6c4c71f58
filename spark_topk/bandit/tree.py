"""The dendrogram over the clusters, and the bandit's descent through it (section 3.2.2)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

Merges = Sequence[Sequence[int]]


def dendrogram(centroids: np.ndarray) -> list[list[int]]:
    """Average-linkage merges: entry i holds the two children of node `len(centroids) + i`."""
    from scipy.cluster.hierarchy import linkage

    if len(centroids) < 2:
        return []
    merges: list[list[int]] = linkage(centroids, "average")[:, :2].astype(int).tolist()
    return merges


class Tree:
    """Nodes are numbered with the clusters first and the root last."""

    def __init__(self, children: dict[int, list[int]], clusters: int) -> None:
        self.clusters = clusters
        self.size = clusters + len(children)
        self._children = children
        self._parent = {child: node for node, below in children.items() for child in below}
        self._dropped: set[int] = set()

    @classmethod
    def from_merges(cls, merges: Merges) -> Tree:
        clusters = len(merges) + 1
        return cls({clusters + i: list(pair) for i, pair in enumerate(merges)}, clusters)

    def flatten(self) -> None:
        """Hang every remaining cluster straight from the root."""
        if self._children:
            root = self.size - 1
            self._children = {root: self.leaves()}
            self._parent = dict.fromkeys(self._children[root], root)

    def leaves(self) -> list[int]:
        """The clusters that have not been dropped."""
        return [leaf for leaf in range(self.clusters) if leaf not in self._dropped]

    def path(self, node: int) -> list[int]:
        """`node` and its ancestors."""
        nodes = [node]
        while nodes[-1] in self._parent:
            nodes.append(self._parent[nodes[-1]])
        return nodes

    def drop(self, leaf: int) -> None:
        """Remove an empty cluster, and every ancestor that is left without children."""
        self._dropped.add(leaf)
        for node in self.path(leaf)[:-1]:
            siblings = self._children[self._parent[node]]
            siblings.remove(node)
            if siblings:
                break

    def descend(self, choose: Callable[[list[int]], int]) -> int:
        """Walk from the root to a cluster, with `choose` picking a child in each layer."""
        node = self.size - 1
        while node >= self.clusters:
            children = self._children[node]
            node = choose(children) if len(children) > 1 else children[0]
        return node
