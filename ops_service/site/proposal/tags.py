"""The tags that a network is likely to have."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import Network
from simulator_twin.network.graph.topology import find_bypasses


class ProposedTag(NamedTuple):
    kind: str
    element: str
    measure: str
    connector: str
    unit: str = ""
    alarm_below: float | None = None


def propose_tags(
    network: Network, day: Trace, zones: Mapping[str, list[str]]
) -> Iterator[ProposedTag]:
    """Pumps and valves are on the PLC; tanks and pressure loggers are outstations."""
    for tank in network.tanks:
        yield ProposedTag("tank", tank.id, "level", "outstations", "m")
    lowest = day.pressures_m(np.arange(len(network.node_ids))).min(axis=0)
    for nodes in zones.values():
        weakest = min(nodes, key=lambda node: lowest[network.nodes[node]])
        yield ProposedTag("node", weakest, "pressure", "outstations", "m")
    for pump in network.pumps:
        for measure, unit in (
            ("speed", "%"),
            ("flow", "L/s"),
            ("speed_setpoint", "%"),
            ("heartbeat", ""),
        ):
            yield ProposedTag("pump", pump.id, measure, "plc", unit)
    bypasses = find_bypasses(network).values()
    for link in network.ruled_links:
        if network.link_kinds[link] != "pump" and network.link_ids[link] not in bypasses:
            yield ProposedTag("link", network.link_ids[link], "status", "plc")
    for link, ends in enumerate(network.link_ends):
        at_source = any(network.node_kinds[node] == "reservoir" for node in ends)
        if at_source and network.link_kinds[link] != "pump":
            yield ProposedTag("link", network.link_ids[link], "flow", "plc", "L/s")
    yield ProposedTag("plc", "", "watchdog", "plc")


def named(tags: Iterable[ProposedTag]) -> dict[str, dict[str, str | float]]:
    """Each tag's name, and its keys in a site file."""
    found: dict[str, dict[str, str | float]] = {}
    for tag in tags:
        short = tag.measure.replace("speed_set", "set").removeprefix(f"{tag.kind}_")
        name = re.sub(r"[\W_]+", "_", f"{tag.kind}_{tag.element}_{short}")
        while name in found:
            name += "_"
        on_plc = tag.connector == "plc"
        keys: dict[str, str | float | None] = {
            "measure": tag.measure,
            "element": tag.element,
            "unit": tag.unit,
            "alarm_below": tag.alarm_below,
            "connector": tag.connector,
            "address": f"nsu=urn:waterops:plant;s={name}" if on_plc else f"water/{name}",
        }
        found[name] = {key: value for key, value in keys.items() if value}
    return found
