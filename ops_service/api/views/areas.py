"""The network as zones and sources, and the stations, valves and mains between them."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import count
from typing import Literal

from pydantic_core import to_json

from ops_service.planning.value import Value
from ops_service.site.site import Site
from simulator_twin.network.elements import Network
from simulator_twin.network.graph.topology import find_bypasses, find_stations

OPEN_KINDS = ("pipe", "tcv", "gpv", "pcv")
"""Links that do not part one pressure from another."""


class Area(Value):
    name: str
    kind: Literal["zone", "source", "main"]
    """A main has no consumer and no reservoir, as between two stations."""
    nodes: list[str]
    tanks: list[str]
    consumers: int


class PumpStation(Value):
    name: str
    pumps: list[str]


class Connection(Value):
    start: int
    end: int
    """Places among the areas. Pumps and valves pass water from `start` to `end`."""
    kind: Literal["station", "valves", "pipes"]
    station: str | None
    links: list[str]


class Areas(Value):
    areas: list[Area]
    stations: list[PumpStation]
    connections: list[Connection]


def areas_json(site: Site) -> bytes:
    return to_json(find_areas(site))


def find_areas(site: Site) -> Areas:
    network, stations = site.network, _stations(site)
    bypasses = {*find_bypasses(network).values(), *site.model.bypasses.values()}
    titles, area_of = _share_out(site, bypasses)
    members: dict[int, list[int]] = defaultdict(list)
    for node in range(len(network.node_ids)):
        members[area_of[node]].append(node)
    consumers = set(network.consumers.tolist())
    areas = [
        Area(
            name=name,
            kind=kind,
            nodes=[network.node_ids[k] for k in members[place]],
            tanks=[network.node_ids[k] for k in members[place] if network.node_kinds[k] == "tank"],
            consumers=len(consumers.intersection(members[place])),
        )
        for place, (name, kind) in enumerate(titles)
    ]
    largest_first = sorted(stations, key=lambda each: -len(each.pumps))
    station_of = {pump: each.name for each in largest_first for pump in each.pumps}
    joined: dict[tuple[int, int, str, str | None], list[str]] = defaultdict(list)
    for name, kind, ends in zip(
        network.link_ids, network.link_kinds, network.link_ends.tolist(), strict=True
    ):
        a, b = (area_of[node] for node in ends)
        if kind == "pump":
            joined[a, b, "station", station_of[name]].append(name)
        elif a != b and kind in ("pipe", "check_valve") and name not in bypasses:
            if kind == "pipe":  # it has no direction, but a source's is outwards
                a, b = sorted((a, b), key=lambda k: (titles[k][1] != "source", k))
            joined[a, b, "pipes", None].append(name)
        elif a != b and name not in bypasses:
            joined[a, b, "valves", None].append(name)
    connections = [
        Connection.model_validate(
            {"start": a, "end": b, "kind": kind, "station": station, "links": links}
        )
        for (a, b, kind, station), links in joined.items()
    ]
    return Areas(areas=areas, stations=stations, connections=connections)


def _stations(site: Site) -> list[PumpStation]:
    """The site file's; and of the other pumps, those that work side by side."""
    named = [PumpStation(name=name, pumps=own.pumps) for name, own in site.keys.stations.items()]
    placed = {pump for each in named for pump in each.pumps}
    rest = find_stations(site.network, (p.id for p in site.network.pumps if p.id not in placed))
    free = (name for k in count(1) if (name := f"station{k}") not in site.keys.stations)
    return named + [PumpStation(name=next(free), pumps=pumps) for pumps in rest]


def _share_out(
    site: Site, bypasses: set[str]
) -> tuple[list[tuple[str, Literal["zone", "source", "main"]]], dict[int, int]]:
    """Each node goes to the nearest area that it can reach without a pump, and if possible
    without a valve.
    """
    network = site.network
    titles: list[tuple[str, Literal["zone", "source", "main"]]] = []
    area_of: dict[int, int] = {}
    for name, nodes in site.model.zones.items():
        area_of |= {network.nodes[node]: len(titles) for node in nodes}
        titles.append((name, "zone"))
    in_zones = list(area_of)
    for node, kind in enumerate(network.node_kinds):
        if kind == "reservoir":
            area_of[node] = len(titles)
            titles.append((network.node_ids[node], "source"))
    unpumped = [
        k
        for k, kind in enumerate(network.link_kinds)
        if kind != "pump" and network.link_ids[k] not in bypasses
    ]
    level = _neighbours(network, (k for k in unpumped if network.link_kinds[k] in OPEN_KINDS))
    valved = _neighbours(network, unpumped)
    _spread(area_of, in_zones, level)
    _spread(area_of, list(area_of), level)
    _spread(area_of, list(area_of), valved)
    tanks_first = sorted(
        range(len(network.node_ids)), key=lambda k: network.node_kinds[k] != "tank"
    )
    for node in tanks_first:
        if node not in area_of:
            area_of[node] = len(titles)
            titles.append((network.node_ids[node], "main"))
            _spread(area_of, [node], valved)
    return titles, area_of


def _neighbours(network: Network, links: Iterable[int]) -> dict[int, list[int]]:
    found = defaultdict(list)
    for a, b in network.link_ends[list(links)].tolist():
        found[a].append(b)
        found[b].append(a)
    return found


def _spread(area_of: dict[int, int], starts: list[int], neighbours: dict[int, list[int]]) -> None:
    queue = deque(starts)
    while queue:
        node = queue.popleft()
        for other in neighbours.get(node, ()):
            if other not in area_of:
                area_of[other] = area_of[node]
                queue.append(other)
