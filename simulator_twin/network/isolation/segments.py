"""Valve segments: the parts of a network that isolation valves can shut off from each other."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import breadth_first_order, connected_components

from simulator_twin.arrays import Flags, Ints
from simulator_twin.network.elements import Network

ONE_WAY = ("check_valve", "pump", "prv", "psv")


class IsolationValve(NamedTuple):
    """It sits on a link, at the end that meets a node, as in WNTR's valve layers."""

    name: str
    link: str
    node: str


@dataclass(frozen=True, eq=False)
class Segment:
    nodes: Ints
    links: Ints
    valves: tuple[IsolationValve, ...]
    """Those that must be shut."""
    closed: Ints
    """The links that then carry nothing: its own, and those that end at its nodes."""
    cut_off: Flags
    """By node: it is inside, or no source can reach it any more."""
    dead_ends: Flags
    """By node: water can no longer go on from it to any consumer, tank or reservoir."""


def valves_of_model(network: Network, operated: Iterable[str] = ()) -> list[IsolationValve]:
    """Each valve of the model, and each `operated` pipe, as a valve at its first node."""
    kinds = zip(network.link_ids, network.link_kinds, strict=True)
    names = [name for name, kind in kinds if kind not in ("pipe", "check_valve", "pump")]
    return [
        IsolationValve(name, name, network.node_ids[network.link_ends[network.links[name], 0]])
        for name in dict.fromkeys([*names, *operated])
    ]


def valves_at_every_end(network: Network) -> list[IsolationValve]:
    return [
        IsolationValve(f"{link}@{network.node_ids[node]}", link, network.node_ids[node])
        for link, ends in zip(network.link_ids, network.link_ends.tolist(), strict=True)
        for node in ends
    ]


def segment_labels(network: Network, valves: Sequence[IsolationValve]) -> tuple[Ints, Ints]:
    """By node, and by link."""
    nodes, ends = len(network.node_ids), network.link_ends
    is_joined = np.ones(ends.shape, dtype=bool)
    for valve in valves:
        link = network.links[valve.link]
        is_joined[link] &= ends[link] != network.nodes[valve.node]
    links, size = np.nonzero(is_joined)[0], nodes + len(ends)
    graph = coo_matrix((np.ones(len(links)), (ends[is_joined], nodes + links)), (size, size))
    labels = connected_components(graph, directed=False)[1]
    return labels[:nodes], labels[nodes:]


def segment_of(
    network: Network, valves: Sequence[IsolationValve], link: str, stuck: Collection[str] = ()
) -> Segment:
    """The `stuck` valves will not shut, so the segment reaches past them."""
    places = {(valve.link, valve.node): valve for valve in valves[::-1] if valve.name not in stuck}
    working = list(places.values())[::-1]
    of_nodes, of_links = segment_labels(network, working)
    label = of_links[network.links[link]]
    has_node, has_link = of_nodes == label, of_links == label
    is_closed = has_link | has_node[network.link_ends].any(axis=1)
    is_store = np.array(network.node_kinds) != "junction"

    def lost(ends: Flags, is_upstream: bool) -> Flags:
        before = _reached(network, np.zeros(len(has_link), dtype=bool), ends, is_upstream)
        after = _reached(network, is_closed, ends & ~has_node, is_upstream)
        return np.asarray(has_node | before & ~after)

    return Segment(
        np.flatnonzero(has_node),
        np.flatnonzero(has_link),
        tuple(
            valve
            for valve in working
            if has_link[network.links[valve.link]] != has_node[network.nodes[valve.node]]
        ),
        np.flatnonzero(is_closed),
        lost(is_store | (network.base_demands_lps < 0), is_upstream=False),
        lost(is_store | (network.base_demands_lps > 0), is_upstream=True),
    )


def _reached(network: Network, is_closed: Flags, ends: Flags, is_upstream: bool) -> Flags:
    """By node: water can get there from one of the `ends` or, `is_upstream`, from there to one."""
    count, passable = len(network.node_ids), network.initial_positions != 0
    passable[network.controlled_links] = True
    passable &= ~is_closed
    both_ways = passable & ~np.isin(network.link_kinds, ONE_WAY)
    sources, links = np.flatnonzero(ends), network.link_ends[:, :: -1 if is_upstream else 1]
    ways = np.vstack(
        [
            links[passable],
            links[both_ways, ::-1],
            np.column_stack([np.full(len(sources), count), sources]),
        ]
    )
    graph = coo_matrix((np.ones(len(ways)), tuple(ways.T)), (count + 1, count + 1)).tocsr()
    return np.isin(np.arange(count), breadth_first_order(graph, count, return_predecessors=False))
