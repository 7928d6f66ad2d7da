"""Places the nodes that the file gives no coordinates."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.network.elements import Network

# Chosen by judgement.
PIVOTS = 30
"""The number of nodes from which distances are measured."""
JITTER_SHARE = 0.08
"""The standard deviation of a placed node's random offset, as a share of the nodes' spacing."""


@lru_cache(maxsize=2)
def layout(network: Network) -> Floats:
    """One (x, y) per node: the file's own wherever it has them."""
    places = network.coordinates.copy()
    known = ~np.isnan(places).any(axis=1)
    if known.all():
        return places
    rng = np.random.default_rng(0)
    if not known.any() or np.ptp(places[known], axis=0).max() == 0:
        places, known = _by_distances(network), np.zeros(len(places), dtype=bool)
    else:
        _beside_neighbours(network, places)
    # Nodes that the pipes cannot tell apart would otherwise hide each other.
    spacing = np.ptp(places, axis=0).max() / np.sqrt(len(places))
    places[~known] += rng.normal(0, JITTER_SHARE * spacing, ((~known).sum(), 2))
    return places


def _by_distances(network: Network) -> Floats:
    """Pivot multidimensional scaling of the distances along the pipes."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import dijkstra

    count = len(network.node_ids)
    lengths = np.maximum(network.lengths_m, max(np.median(network.lengths_m) / 4, 1))
    graph = coo_matrix((lengths, tuple(network.link_ends.T)), shape=(count, count))
    rows, pivot = [], 0
    for _ in range(min(PIVOTS, count)):
        distances = dijkstra(graph, directed=False, indices=pivot)
        rows.append(
            np.where(
                np.isfinite(distances), distances, 1.2 * distances[np.isfinite(distances)].max()
            )
        )
        pivot = int(np.min(rows, axis=0).argmax())
    squares = np.transpose(rows) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return np.asarray(vectors[:, :2] * np.sqrt(sizes[:2]), dtype=float)


def _beside_neighbours(network: Network, places: Floats) -> None:
    """Puts each node without coordinates at the mean of its placed neighbours, working outwards."""
    ends = np.vstack([network.link_ends, network.link_ends[:, ::-1]])
    while True:
        missing = np.isnan(places[:, 0])
        into, out_of = ends[missing[ends[:, 0]] & ~missing[ends[:, 1]]].T
        if not len(into):
            places[missing] = places[~missing].mean(axis=0)
            return
        sums = np.zeros_like(places)
        np.add.at(sums, into, places[out_of])
        places[into] = sums[into] / np.bincount(into)[into, None]
