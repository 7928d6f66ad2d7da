"""Divides a network into patches of neighbouring nodes.

No model is wrong evenly. Each patch gets a friction and a demand of its own, so that a local error
is not taken for an error of a whole group of pipes, of a zone or of a sensor.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from simulator_twin.arrays import Ints
from simulator_twin.network.model import Model

# Chosen by judgement.
MOST_PATCHES, LEAST_NODES = 40, 4
LARGE_SHARE = 0.04
"""A consumer with more of the whole demand is a patch by itself."""
BARRIER_M = 1e5
"""The length given to a pump or a control valve, so that patches seldom cross one."""


def node_patches(model: Model, gauged: Sequence[int]) -> Ints:
    """By node. The first patches lie around the `gauged` nodes, and each further one around the
    node that is farthest from all before.
    """
    network = model.network
    count = len(network.node_ids)
    is_pipe = np.isin(network.link_kinds, ("pipe", "check_valve", "tcv"))
    lengths = np.where(is_pipe, np.maximum(network.lengths_m, 1), BARRIER_M)
    graph = csr_matrix((lengths, tuple(network.link_ends.T)), shape=(count, count))
    wanted = min(max(count // LEAST_NODES, 1), MOST_PATCHES)
    seeds = list(dict.fromkeys(gauged))[: wanted // 2] or [0]
    while True:
        distances, _, nearest = dijkstra(
            graph, directed=False, indices=seeds, min_only=True, return_predecessors=True
        )
        farthest = int(network.junctions[distances[network.junctions].argmax()])
        if len(seeds) >= wanted or not distances[farthest]:
            return np.asarray(np.unique(nearest, return_inverse=True)[1])
        seeds.append(farthest)


def consumer_patches(model: Model, patches: Ints) -> list[list[int]]:
    """The nodes of each, with no patch in two zones."""
    network, found = model.network, []
    demands = network.base_demands_lps
    is_large = demands > LARGE_SHARE * demands[network.consumers].sum()
    for names in model.zones.values():
        nodes = np.array([network.nodes[name] for name in names], dtype=np.int64)
        nodes = nodes[demands[nodes] > 0]
        labels = np.where(is_large[nodes], -1 - nodes, patches[nodes])
        found += [nodes[labels == label].tolist() for label in np.unique(labels)]
    return found
