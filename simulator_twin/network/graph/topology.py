"""What follows from how the links join: stations, bypasses and zones."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from simulator_twin.arrays import Flags, Ints
from simulator_twin.network.elements import Network

STATION_REACH_M = 150.0
"""Pumps are side by side if no more pipe than this lies between them. Chosen by judgement."""


def find_bypasses(network: Network) -> dict[str, str]:
    """Pump to the pipe that the file closes whenever it starts the pump, and the reverse."""
    does: dict[int, set[tuple[object, bool]]] = defaultdict(set)
    for control in network.controls:
        does[control.link].add((control.trigger, control.opens))
    found = {}
    for pump in network.pumps:
        mirrored = {(trigger, not opens) for trigger, opens in does.get(pump.link, ())}
        for link, own in does.items():
            if own == mirrored and network.link_kinds[link] == "pipe":
                found[pump.id] = network.link_ids[link]
    return found


def find_stations(network: Network, pumps: Iterable[str]) -> list[list[str]]:
    """Groups pumps that work in parallel: they discharge side by side from the same source."""
    neighbours: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for link, (a, b) in enumerate(network.link_ends.tolist()):
        if network.link_kinds[link] != "pump":
            neighbours[a].append((b, network.lengths_m[link]))
            neighbours[b].append((a, network.lengths_m[link]))

    def near(start: int) -> set[int]:
        seen, queue = set(), [(0.0, start)]
        while queue:
            distance, node = heapq.heappop(queue)
            if distance <= STATION_REACH_M and node not in seen:
                seen.add(node)
                for other, length in neighbours[node]:
                    heapq.heappush(queue, (distance + length, other))
        return seen

    reservoirs = {k for k, kind in enumerate(network.node_kinds) if kind == "reservoir"}
    stations: list[tuple[set[int], set[int], list[str]]] = []
    for pump in pumps:
        inlet, outlet = network.link_ends[network.links[pump]].tolist()
        for inlets, outlets, members in stations:
            if inlet in inlets and outlet in outlets:
                members.append(pump)
                break
        else:
            stations.append(
                (reservoirs if inlet in reservoirs else near(inlet), near(outlet), [pump])
            )
    return [members for _, _, members in stations]


def components(network: Network, links: Iterable[int]) -> Ints:
    """Labels the nodes so that those joined by `links` share a label."""
    a, b = network.link_ends[list(links)].T
    labels = np.arange(len(network.node_ids))
    # Union-find on whole arrays: each link points the higher of its two labels at the lower, and
    # then every chain of labels is followed to its end.
    while (apart := labels[a] != labels[b]).any():
        a, b = a[apart], b[apart]
        labels[np.maximum(labels[a], labels[b])] = np.minimum(labels[a], labels[b])
        while not np.array_equal(labels, labels := labels[labels]):
            pass
    return labels


def without_source(network: Network, shut: Iterable[int]) -> Flags:
    """By node: no path leads to a source, with these links shut and the others as they may be."""
    return islands(network, shut) >= 0


def islands(network: Network, shut: Iterable[int], opened: Iterable[int] = ()) -> Ints:
    """Labels the parts that have no source. Nodes that have one get -1."""
    passable = network.initial_positions != 0
    passable[[*network.controlled_links, *opened]] = True
    passable[list(shut)] = False
    labels = components(network, np.flatnonzero(passable).tolist())
    sources = (np.array(network.node_kinds) != "junction") | (network.base_demands_lps < 0)
    return np.where(np.isin(labels, labels[sources]), -1, labels)


def idle_tanks(network: Network, operated: Iterable[str] = ()) -> Flags:
    """By tank: its level cannot move, as it has no room or nothing ever opens a way to it."""
    passable = network.initial_positions != 0
    passable[[*network.controlled_links, *(network.links[name] for name in operated)]] = True
    labels = components(network, np.flatnonzero(passable).tolist())
    in_use = (np.array(network.node_kinds) != "junction") | (network.base_demands_lps != 0)
    is_alone = np.bincount(labels, in_use)[labels[network.tank_nodes]] <= 1
    no_room = [t.range_m <= 0 or not any(t.curve_volumes_m3) for t in network.tanks]
    return np.asarray(is_alone | np.array(no_room, dtype=bool))


def series_paths(network: Network) -> Ints:
    """Labels the links so that those in series, with nobody drawing between them, share a label."""
    ends = network.link_ends
    passing = (np.bincount(ends.ravel(), minlength=len(network.node_ids)) == 2) & (
        (network.base_demands_lps == 0) & (np.array(network.node_kinds) == "junction")
    )
    chains = components(network, np.flatnonzero(passing[ends].all(axis=1)).tolist())
    inner = np.where(passing[ends[:, 0]], ends[:, 0], ends[:, 1])
    return np.where(passing[inner], len(ends) + chains[inner], np.arange(len(ends)))


def find_zones(network: Network) -> dict[str, list[str]]:
    """Consumers by pressure zone: the parts that pumps and control valves separate."""
    bypasses = {network.links[pipe] for pipe in find_bypasses(network).values()}
    joining = (
        link
        for link, kind in enumerate(network.link_kinds)
        if kind in ("pipe", "tcv", "gpv", "pcv") and link not in bypasses
    )
    labels = components(network, joining)
    members = defaultdict(list)
    for node in network.consumers:
        members[labels[node]].append(network.node_ids[node])
    ordered = sorted(members.values(), key=len, reverse=True)
    return {f"zone{k}": nodes for k, nodes in enumerate(ordered, 1)}
