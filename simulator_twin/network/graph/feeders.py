"""Which pumps and valves fill each tank, by the paths that water can take to it."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Flags
from simulator_twin.network.graph.topology import find_bypasses
from simulator_twin.network.model import Model

ONE_WAY = ("check_valve", "prv", "psv")
Reach = dict[int, tuple[float, int, int]]
"""By node: its distance from the start, and the node and link by which it was reached."""


@dataclass(frozen=True)
class Feeders:
    pumps: tuple[str, ...]
    """Those that lift water to the tank with no other tank in between."""
    valves: tuple[str, ...]
    """Of those asked about, the ones on the shortest way from each pump or reservoir."""


def find_feeders(model: Model, valves: Collection[str] = ()) -> dict[str, Feeders]:
    """By tank."""
    paths = _FlowPaths(model, valves)
    return {tank.id: paths.feeders(tank.node) for tank in model.network.tanks}


def find_zone_pumps(model: Model, junction: str) -> tuple[str, ...]:
    """Those that deliver to a junction with no tank in between."""
    return _FlowPaths(model, ()).feeders(model.network.nodes[junction]).pumps


def find_reach(model: Model, valves: Collection[str], links: Iterable[str]) -> dict[str, Flags]:
    """By link and node: whether water that has passed the link can get there, by any way."""
    paths = _FlowPaths(model, valves)
    return {name: paths.beyond(model.network.links[name]) for name in links}


class _FlowPaths:
    """The directions in which water can pass each link that is open or may open, pumps aside."""

    def __init__(self, model: Model, valves: Collection[str]) -> None:
        network = self._network = model.network
        self._valves = {network.links[name] for name in valves}
        bypasses = {**find_bypasses(network), **model.bypasses}.values()
        may_open = {*network.ruled_links, *self._valves} - {network.links[b] for b in bypasses}
        self._down: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self._up: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for link, (a, b) in enumerate(network.link_ends.tolist()):
            kind = network.link_kinds[link]
            is_open = network.initial_positions[link] and network.link_ids[link] not in bypasses
            if kind != "pump" and (is_open or link in may_open):
                for start, end in [(a, b)] if kind in ONE_WAY else [(a, b), (b, a)]:
                    self._down[start].append((end, link))
                    self._up[end].append((start, link))

    def feeders(self, tank: int) -> Feeders:
        """Searches upstream from the tank, and on from the inlet of each pump that it finds."""
        network, served = self._network, self._reach(tank, self._down)
        pumps: dict[str, None] = {}
        valves: dict[str, None] = {}
        ends = [tank]
        while ends:
            end = ends.pop()
            above = self._reach(end, self._up)
            stores = [n for n in above if n != end and network.node_kinds[n] != "junction"]
            if end != tank and (stores or network.node_kinds[end] != "junction"):
                continue  # this pump draws from storage, so it needs no other to run with it
            sources = [n for n in stores if network.node_kinds[n] == "reservoir"]
            for pump in network.pumps:
                inlet, outlet = network.link_ends[pump.link].tolist()
                if pump.id in pumps or outlet not in above or outlet in stores:
                    continue
                # A booster that draws on the tank may reach it again through a reducing valve.
                if inlet not in served or served[inlet][0] > above[outlet][0]:
                    pumps[pump.id] = None
                    sources.append(outlet)
                    ends.append(inlet)
            for source in sources or stores:
                on_way = (k for k in _links_from(source, above) if k in self._valves)
                valves |= {network.link_ids[k]: None for k in on_way}
        return Feeders(tuple(pumps), tuple(valves))

    def beyond(self, link: int) -> Flags:
        """By node: it lies downstream of the link, through pumps and tanks but no reservoir."""
        network, lifts = self._network, defaultdict(list)
        for inlet, outlet in network.link_ends[network.pump_links].tolist():
            lifts[inlet].append(outlet)
        ends = network.link_ends[link].tolist()
        ahead = ends[1:] if network.link_kinds[link] in (*ONE_WAY, "pump") else ends
        seen = set(ahead)
        while ahead:
            if network.node_kinds[node := ahead.pop()] != "reservoir":
                new = {*(other for other, _ in self._down[node]), *lifts[node]} - seen
                seen |= new
                ahead += new
        return np.isin(np.arange(len(network.node_ids)), list(seen))

    def _reach(self, start: int, neighbours: dict[int, list[tuple[int, int]]]) -> Reach:
        """Dijkstra's shortest paths from a node, which go no further than a tank or a reservoir."""
        network, found = self._network, Reach()
        queue = [(0.0, start, -1, -1)]
        while queue:
            distance, node, before, link = heapq.heappop(queue)
            if node in found:
                continue
            found[node] = distance, before, link
            if node == start or network.node_kinds[node] == "junction":
                for other, k in neighbours[node]:
                    heapq.heappush(queue, (distance + network.lengths_m[k] + 1, other, node, k))
        return found


def _links_from(node: int, reach: Reach) -> Iterator[int]:
    while reach[node][1] >= 0:
        _, node, link = reach[node]
        yield link
