"""Divides a network into sectors that can each be shut off while all the rest keeps its supply.

The mains between sources, pumps and tanks form a trunk that is never shut. Every other node belongs
to the offtake from the trunk that reaches it with the least friction. Those parts are then merged,
neighbours first, since each boundary that goes saves its valves.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.network.elements import Network
from simulator_twin.network.graph.layout import layout
from simulator_twin.network.graph.topology import find_bypasses, without_source
from simulator_twin.network.model import SupplyZone

# These were chosen by judgement.
MOST_SECTORS, LEAST_CONSUMERS = 8, 4
"""A smaller network gets a sector for every so many consumers."""
LARGEST = 1.5
"""A sector's demand, relative to an equal share."""
SPARED_SHARE = 0.03
"""The parts that need the most valves for their demand are left on, up to this share of it."""
ONE_WAY = ("pump", "check_valve", "prv", "psv")
TRUNK = -1


def find_sectors(network: Network, demands_lps: Floats) -> dict[str, SupplyZone]:
    """`demands_lps` are the consumers' means. A link between two sectors is an inlet of both."""
    demands = np.zeros(len(network.node_ids))
    demands[network.consumers] = demands_lps.clip(0)
    count = min(max(len(network.consumers) // LEAST_CONSUMERS, 2), MOST_SECTORS)
    usable = network.initial_positions != 0
    usable[list(network.controlled_links)] = True
    graph = _friction_graph(network, usable)
    on_trunk = _trunk(network, graph)
    labels = _offtakes(network, graph, on_trunk, demands, LARGEST * demands.sum() / count)
    ends = network.link_ends[usable]
    labels = _merged(network, ends, _without_dear_parts(ends, labels, demands), demands, count)
    return _named(network, usable, labels, demands)


def _friction_graph(network: Network, usable: Flags) -> Any:
    from scipy.sparse import csr_matrix

    friction = network.lengths_m / (np.maximum(network.diameters_mm, 1) / 100) ** 4.87 + 1e-6
    least: dict[tuple[int, int], float] = {}
    for link in np.flatnonzero(usable).tolist():
        a, b = network.link_ends[link].tolist()
        for pair in [(a, b)] if network.link_kinds[link] in ONE_WAY else [(a, b), (b, a)]:
            least[pair] = min(least.get(pair, np.inf), friction[link])
    size, (rows, columns) = len(network.node_ids), np.reshape(list(least), (-1, 2)).T
    return csr_matrix((list(least.values()), (rows, columns)), shape=(size, size))


def _trunk(network: Network, graph: Any) -> Flags:
    """The ways from each source or pump to the tanks and pumps that it feeds, and the links that
    the network's own rules work, which a rotation must leave to them.
    """
    from scipy.sparse.csgraph import dijkstra

    kinds, pumps = np.array(network.node_kinds), network.link_ends[network.pump_links]
    bypasses = [network.links[pipe] for pipe in find_bypasses(network).values()]
    ruled = network.link_ends[[*network.controlled_links, *bypasses]].ravel()
    sources = np.flatnonzero((kinds == "reservoir") | (network.base_demands_lps < 0))
    starts = np.unique([*sources, *pumps[:, 1]]).astype(np.int64)
    goals = np.unique([*network.tank_nodes, *pumps[:, 0], *ruled]).astype(np.int64)
    graph = graph.tolil()
    graph[pumps[:, 0], pumps[:, 1]] = 0
    on_trunk = np.zeros(len(kinds), dtype=bool)
    on_trunk[[*starts, *goals]] = True
    for before in dijkstra(graph.tocsr(), indices=starts, return_predecessors=True)[1]:
        walked = np.zeros_like(on_trunk)
        for node in goals.tolist():
            _walk_back(node, before, walked)
        on_trunk |= walked
    return on_trunk


def _walk_back(node: int, before: Ints, marked: Flags) -> None:
    while node >= 0 and not marked[node]:
        marked[node], node = True, before[node]


def _offtakes(network: Network, graph: Any, on_trunk: Flags, demands: Floats, most: float) -> Ints:
    """By node: the first node after the trunk on its way, or TRUNK.

    The trunk grows to where the water divides into parts that are small enough, and past check
    valves, which cannot be shut.
    """
    from scipy.sparse.csgraph import dijkstra

    checked = network.link_ends[np.array(network.link_kinds) == "check_valve"]
    while True:
        found = dijkstra(
            graph, indices=np.flatnonzero(on_trunk), return_predecessors=True, min_only=True
        )
        before, order = found[1], [n for n in np.argsort(found[0]).tolist() if found[1][n] >= 0]
        labels, beyond = np.full(len(on_trunk), TRUNK), demands.copy()
        for node in order:
            labels[node] = node if on_trunk[before[node]] else labels[before[node]]
        for node in reversed(order):
            beyond[before[node]] += beyond[node]
        grown = on_trunk.copy()
        crossing = checked[labels[checked[:, 0]] != labels[checked[:, 1]]].ravel()
        for node in [*np.flatnonzero((beyond > most) & (beyond - demands > most / 2)), *crossing]:
            _walk_back(node, before, grown)
        if grown.sum() == on_trunk.sum():
            return labels
        on_trunk = grown


def _boundaries(ends: Ints, labels: Ints) -> Counter[tuple[int, int]]:
    """The number of links between each two parts, the lower label first."""
    pairs = np.sort(labels[ends], axis=1).tolist()
    return Counter((a, b) for a, b in pairs if a != b)


def _without_dear_parts(ends: Ints, labels: Ints, demands: Floats) -> Ints:
    """A part's cost is the valves that would be saved by leaving it on."""
    valves: Counter[int] = Counter()
    for (a, b), count in _boundaries(ends, labels).items():
        valves[b] += count if a == TRUNK else -count
        valves[a] -= count
    sizes = np.bincount(labels + 1, demands)[1:]
    dear = sorted(
        (p for p, n in valves.items() if p != TRUNK and n > 0), key=lambda p: sizes[p] / valves[p]
    )
    spared = np.array(dear, dtype=np.int64)[np.cumsum(sizes[dear]) <= SPARED_SHARE * demands.sum()]
    return np.where(np.isin(labels, spared), TRUNK, labels)


def _merged(network: Network, ends: Ints, labels: Ints, demands: Floats, count: int) -> Ints:
    """The smallest part joins a neighbour or else the nearest part, if there is room in it."""
    places, labels = layout(network), labels.copy()
    members = {p: np.flatnonzero(labels == p) for p in np.unique(labels).tolist() if p != TRUNK}
    sizes = {part: float(demands[nodes].sum()) for part, nodes in members.items()}
    middles = {part: places[nodes].mean(axis=0) for part, nodes in members.items()}
    shared: dict[int, Counter[int]] = {part: Counter() for part in (TRUNK, *members)}
    for (a, b), links in _boundaries(ends, labels).items():
        shared[a][b] = shared[b][a] = links
    most = LARGEST * sum(sizes.values()) / count
    while len(sizes) > 1 and (len(sizes) > count or min(sizes.values()) < most / 10):
        size = sizes.pop(part := min(sizes, key=sizes.__getitem__))
        roomy = [each for each in sizes if sizes[each] + size <= most] or [
            min(sizes, key=sizes.__getitem__)
        ]
        apart = np.linalg.norm([middles[each] - middles[part] for each in roomy], axis=1)
        into = max(zip((shared[part][each] for each in roomy), -apart, roomy, strict=True))[2]
        members[into] = np.concatenate([members[into], members.pop(part)])
        labels[members[into]], middles[into] = into, places[members[into]].mean(axis=0)
        sizes[into] += size
        for other, links in shared.pop(part).items():
            if other in shared:
                shared[into][other] += links
                shared[other][into] += links
    return labels


def _named(network: Network, usable: Flags, labels: Ints, demands: Floats) -> dict[str, SupplyZone]:
    """The largest first. One that would cut off others, or that no valves enclose, is left out."""
    zones, unfed = [], without_source(network, ())
    for part in np.unique(labels[labels != TRUNK]).tolist():
        inside = labels == part
        inlets = np.flatnonzero(usable & (inside[network.link_ends].sum(axis=1) == 1)).tolist()
        nodes = network.consumers[inside[network.consumers]]
        is_closable = not {network.link_kinds[k] for k in inlets} & {"pump", "check_valve"}
        starved = (without_source(network, inlets) & ~unfed & ~inside)[network.consumers]
        if len(nodes) and inlets and is_closable and not starved.any():
            zone = SupplyZone(_ids(network.node_ids, nodes), _ids(network.link_ids, inlets))
            zones.append((-float(demands[inside].sum()), zone))
    return {f"sector{k}": zone for k, (_, zone) in enumerate(sorted(zones, key=lambda z: z[0]), 1)}


def _ids(names: Sequence[str], places: Iterable[int]) -> tuple[str, ...]:
    return tuple(names[place] for place in places)
