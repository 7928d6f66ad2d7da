"""The network's nodes and links for the map. It is made in the worker for queries."""

from __future__ import annotations

from pydantic_core import to_json

from ops_service.planning.value import Value
from ops_service.site.checks.coordinates import to_longitude_latitude
from simulator_twin.arrays import Floats
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.network.elements import LinkKind, Network, NodeKind
from simulator_twin.network.graph.layout import layout


class Node(Value):
    id: str
    kind: NodeKind
    x: float
    y: float
    elevation_m: float
    min_pressure_m: float | None
    """Its own limit. None where it is no consumer, so that no pressure limit holds."""
    pressure_m: float | None
    """Estimated; `pressure_spread_m` is one standard deviation."""
    pressure_spread_m: float | None


class Link(Value):
    id: str
    kind: LinkKind
    start: str
    end: str
    flow_lps: float | None
    """Estimated."""


class NetworkView(Value):
    nodes: list[Node]
    links: list[Link]
    longitudes_latitudes: list[tuple[float, float]] | None = None
    """By node, if the map has a background."""


def network_json(
    network: Network, min_pressures_m: Floats, estimate: Estimate | None, system: str | None
) -> bytes:
    places, names = layout(network), network.node_ids
    least = dict(zip(network.consumers.tolist(), min_pressures_m, strict=True))
    nodes = [
        Node(
            id=name,
            kind=network.node_kinds[k],
            x=places[k, 0],
            y=places[k, 1],
            elevation_m=network.elevations_m[k],
            min_pressure_m=least.get(k),
            pressure_m=estimate.pressures_m[k] if estimate else None,
            pressure_spread_m=estimate.pressure_spreads_m[k] if estimate else None,
        )
        for k, name in enumerate(names)
    ]
    links = [
        Link(
            id=network.link_ids[k],
            kind=network.link_kinds[k],
            start=names[a],
            end=names[b],
            flow_lps=estimate.flows_lps[k] if estimate else None,
        )
        for k, (a, b) in enumerate(network.link_ends)
    ]
    on_earth = to_longitude_latitude(system, places).tolist() if system else None
    return to_json(NetworkView(nodes=nodes, links=links, longitudes_latitudes=on_earth))
