"""Metered districts: the parts of a network whose every inflow and outflow is measured."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.network.elements import Network
from simulator_twin.network.graph.topology import components
from simulator_twin.network.model import Model


@dataclass(frozen=True, eq=False)
class District:
    name: str
    nodes: Ints
    meters: dict[str, int]
    """By metered link on its boundary: 1 if a positive flow enters, and -1 if it leaves."""
    tanks: tuple[int, ...]
    """Their places among the network's."""


def find_districts(
    model: Model, sensors: Sequence[Sensor], names: Mapping[str, str] | None = None
) -> list[District]:
    """The largest first. `names` gives a node of each, and the rest are `district1` and so on.

    A part is no district if it has no consumer, an unmetered source, or a tank with no level gauge.
    """
    network = model.network
    metered = sorted({s.place(network) for s in sensors if s.measure == "flow"})
    gauged = {s.element for s in sensors if s.measure == "level"}
    passable = network.initial_positions != 0
    operated = [network.links[name] for name in model.shut_off_valves]
    passable[[*network.controlled_links, *operated]] = True
    passable[metered] = False
    labels = components(network, np.flatnonzero(passable).tolist())
    is_unmeasured = (np.array(network.node_kinds) == "reservoir") | (network.base_demands_lps < 0)
    is_unmeasured[[tank.node for tank in network.tanks if tank.id not in gauged]] = True
    demands = np.bincount(labels, network.base_demands_lps.clip(0))
    names, found = names or {}, []
    unused = (name for k in count(1) if (name := f"district{k}") not in names)
    for label in np.argsort(-demands, kind="stable")[: np.count_nonzero(demands)]:
        inside = labels == label
        signs = np.diff(inside[network.link_ends[metered]].astype(int), axis=1).ravel().tolist()
        meters = {network.link_ids[k]: s for k, s in zip(metered, signs, strict=True) if s}
        if meters and not is_unmeasured[inside].any():
            tanks = tuple(np.flatnonzero(inside[network.tank_nodes]).tolist())
            own = (name for name, node in names.items() if inside[network.nodes[node]])
            name = next(own, None) or next(unused)
            found.append(District(name, np.flatnonzero(inside), meters, tanks))
    return found


def district_of_nodes(network: Network, districts: Sequence[District]) -> Ints:
    """By node: the place of its district, or one past the last for none."""
    places = np.full(len(network.node_ids), len(districts))
    for k, district in enumerate(districts):
        places[district.nodes] = k
    return places


def district_of_links(network: Network, districts: Sequence[District]) -> Ints:
    """By link: the place of the district that it lies in or feeds, or -1."""
    starts, ends = district_of_nodes(network, districts)[network.link_ends.T]
    places = np.where(ends < len(districts), ends, starts)
    return np.where(places < len(districts), places, -1)


def meter_signs(districts: Sequence[District], sensors: Sequence[Sensor]) -> Floats:
    """By district and sensor: what turns flow readings into its inflow. Of two meters on one link,
    the first counts.
    """
    signs = np.zeros((len(districts), len(sensors)))
    firsts = {s.element: k for k, s in [*enumerate(sensors)][::-1] if s.measure == "flow"}
    for row, district in zip(signs, districts, strict=True):
        row[[firsts[link] for link in district.meters]] = list(district.meters.values())
    return signs


def zoned_by_district(model: Model, district_of: Ints) -> tuple[Model, Ints]:
    """With zones that each lie in one district, and none of what can cut consumers off. Also each
    of those zones' district.
    """
    network = model.network
    zone_of = {node: zone for zone, nodes in model.zones.items() for node in nodes}
    parts: dict[tuple[str, int], list[str]] = {}
    for node in network.consumers.tolist():
        name = network.node_ids[node]
        parts.setdefault((zone_of.get(name, ""), int(district_of[node])), []).append(name)
    shapes = model.demand_shapes
    divided = replace(
        model,
        zones={str(part): nodes for part, nodes in parts.items()},
        demand_shapes={str(part): shapes[part[0]] for part in parts if part[0] in shapes},
        demand_model=model.demand_model and "fixed",
        supply_zones={},
        isolators=(),
        hydrants=(),
        household_hours=0,
    )
    return divided, np.array([district for _, district in parts], dtype=int)
