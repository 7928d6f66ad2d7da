"""Distances along the pipes."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.elements import Network


class PipeDistances:
    """Along the network, from the middle of one link to the middle of another."""

    def __init__(self, network: Network) -> None:
        self.network, count = network, len(network.node_ids)
        # The shortest of parallel links is written last, and a sparse matrix would add them up.
        order = np.argsort(-network.lengths_m)
        lengths = dict(
            zip(
                map(tuple, np.sort(network.link_ends[order]).tolist()),
                network.lengths_m[order] + 1e-6,
                strict=True,
            )
        )
        ends = np.array(list(lengths)).T
        self._graph = csr_matrix((list(lengths.values()), tuple(ends)), shape=(count, count))

    def between(self, links: Ints, limit_m: float = np.inf) -> Floats:
        """By one of these links, and any link. It may be infinite past the limit."""
        ends, halves_m = self.network.link_ends, self.network.lengths_m / 2
        to_nodes = dijkstra(self._graph, False, ends[links].ravel(), limit=limit_m)
        to_nodes = to_nodes.reshape(len(links), 2, -1).min(axis=1)
        found = to_nodes[:, ends].min(axis=2) + halves_m + halves_m[links, None]
        found[np.arange(len(links)), links] = 0
        return np.asarray(found)

    def from_nodes(self, nodes: Ints, limit_m: float = np.inf) -> Floats:
        """By one of these nodes, and any node. It is infinite past the limit."""
        return np.asarray(dijkstra(self._graph, False, nodes, limit=limit_m))
