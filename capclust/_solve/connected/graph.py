"""`Graph` says which rows are neighbours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from capclust._problem.rows import NONE
from capclust._solve.connected.branches import Edges
from capclust._solve.graphs import find_components
from capclust._support.arrays import Array, expand_ranges


@dataclass(frozen=True, eq=False)
class Graph:
    """The neighbours of node i are `head[start[i] : start[i + 1]]`. Each edge goes both ways."""

    start: Array
    head: Array

    @classmethod
    def of(cls, one: Array, other: Array, nodes: int) -> "Graph":
        """Make a graph from edges in any order or direction. Repeats and loops are dropped."""
        one, other = (ends[one != other].astype(np.int64) for ends in (one, other))
        arcs = np.unique(np.append(one * nodes + other, other * nodes + one))
        tail, head = np.divmod(arcs, nodes)
        return cls(np.searchsorted(tail, np.arange(nodes + 1)), head)

    def __len__(self) -> int:
        return len(self.start) - 1

    @cached_property
    def tail(self) -> Array:
        return np.repeat(np.arange(len(self)), np.diff(self.start))

    @property
    def edges(self) -> Edges:
        return Edges(self.start, self.head)

    def list_arcs_from(self, nodes: Array) -> tuple[Array, Array]:
        """Return each one's tail, as a place among these nodes, and its head."""
        degrees = self.start[nodes + 1] - self.start[nodes]
        arcs = expand_ranges(self.start[nodes], degrees)
        return np.repeat(np.arange(len(nodes)), degrees), self.head[arcs]

    def take_subgraph(self, nodes: Array) -> "Graph":
        """Return the subgraph of these ascending nodes, which are numbered anew."""
        number = np.full(len(self), NONE)
        number[nodes] = np.arange(len(nodes))
        tail, head = self.list_arcs_from(nodes)
        tail, head = tail[number[head] > NONE], number[head]
        return Graph(np.searchsorted(tail, np.arange(len(nodes) + 1)), head[head > NONE])

    def contract_clusters(self, labels: Array, k: int) -> "Graph":
        """Return which of the clusters border on each other.

        Rows with other labels do not count.
        """
        one, other = labels[self.tail], labels[self.head]
        between = (one > NONE) & (one < other) & (other < k)
        return Graph.of(one[between], other[between], k)

    def find_pieces(self, labels: Array) -> Array:
        """Return each node's number of its *piece*: a connected component of the nodes with its
        label.
        """
        within = labels[self.tail] == labels[self.head]
        return find_components(self.tail[within], self.head[within], len(self))

    def to_matrix(self, lengths: Array | None = None) -> Any:
        lengths = np.ones(len(self.head)) if lengths is None else lengths
        # SciPy 1.11 takes no wider indices.
        places = self.head.astype(np.int32), self.start.astype(np.int32)
        return sparse.csr_matrix((lengths, *places), (len(self), len(self)))

    def find_nearest(self, sources: Array) -> tuple[Array, Array]:
        """Return, for each node, the hops to its nearest source, and that source; NONE if there is
        none.
        """
        if not len(sources):
            return np.full(len(self), np.inf), np.full(len(self), NONE)
        hops, _, source = csgraph.dijkstra(
            self.to_matrix(), indices=sources, return_predecessors=True, min_only=True
        )
        return hops, np.maximum(source, NONE)
