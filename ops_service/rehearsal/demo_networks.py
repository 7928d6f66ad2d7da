"""The demo's two networks, and the equipment that each has beyond what `init` proposes."""

from __future__ import annotations

import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ops_service.site.proposal.tags import ProposedTag

QUALITY_UNITS = {"chlorine": "mg/L", "ph": "", "conductivity": "µS/cm", "turbidity": "NTU"}


@dataclass(frozen=True)
class DemoNetwork:
    network: Path
    keys: Mapping[str, Any] = field(default_factory=dict)
    """Laid over the site file that `init` proposes."""
    tags: tuple[ProposedTag, ...] = ()
    zones: dict[str, list[str]] | None = None
    short_share: float = 0.7
    """Of its demand, in the demo's shortage."""
    burst: tuple[str, float] | None = None
    """The pipe of the demo's burst, and its first flow in L/s. It comes with a list of valves."""


def example_network(name: str) -> Path:
    """One of the networks that ship in wntr, found without its slow import."""
    spec = importlib.util.find_spec("wntr")
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent / "library" / "networks" / f"{name}.inp"


def _inlet_tags(valve: str, unit: str) -> list[ProposedTag]:
    return [
        ProposedTag("valve", valve, "valve_position", "plc", unit),
        ProposedTag("valve", valve, "valve_setpoint", "plc", unit),
        ProposedTag("valve", valve, "heartbeat", "plc"),
        ProposedTag("valve", valve, "flow", "plc", "L/s"),
    ]


def _zone_keys(zones: dict[str, tuple[list[str], str]]) -> dict[str, Any]:
    return {name: {"nodes": nodes, "inlets": [inlet]} for name, (nodes, inlet) in zones.items()}


def _contamination(
    stations: Sequence[str],
    valves: Sequence[str],
    hydrants: Sequence[str],
    flow_lps: float,
) -> tuple[dict[str, Any], list[ProposedTag]]:
    """The valves have latches. The first two hydrants flush by themselves; crews open the
    others.
    """
    tags = [
        ProposedTag(
            "node", node, measure, "outstations", unit, 0.2 if measure == "chlorine" else None
        )
        for node in stations
        for measure, unit in QUALITY_UNITS.items()
    ]
    tags += [
        ProposedTag("valve", v, measure, "plc")
        for v in valves
        for measure in ("isolation", "status")
    ]
    parts = ("hydrant_flow", "hydrant_setpoint", "hydrant_heartbeat")
    tags += [
        ProposedTag("hydrant", node, measure, "plc") for node in hydrants[:2] for measure in parts
    ]
    return {"valves": list(valves), "hydrants": list(hydrants), "hydrant_flow_lps": flow_lps}, tags


def _incident(source: str, g_per_s: float) -> dict[str, Any]:
    times = {"start_minute": 240, "end_minute": 600, "respond_minute": 360}
    return {"source": source, "rate_g_per_s": g_per_s, **times}


def plain_net3() -> DemoNetwork:
    """With made-up limits on its sources, a little wider than what its own rules draw."""
    sources = {
        "Lake": {"daily_licence_m3": 12_000, "yearly_licence_m3": 4_000_000},
        "River": {"min_flow_lps": 300, "max_flow_lps": 900},
    }
    return DemoNetwork(example_network("Net3"), {"sources": sources})


def net3() -> DemoNetwork:
    """With quality stations, isolation valves, hydrants, and four branches that can be rotated."""
    zones = {
        "works": (["203"], "233"),
        "mill": (["35"], "193"),
        "hill": (["15", "143"], "149"),
        "south": (["215", "217", "219", "225"], "247"),
    }
    response, tags = _contamination(
        ("111", "115", "119", "147", "161", "185", "199", "255"),
        ("105", "107", "116", "155", "177", "204", "221", "269", "299", "307", "309", "315"),
        ("257", "263", "259", "261", "267", "195", "204", "169"),
        15,
    )
    tags += [tag for _, inlet in zones.values() for tag in _inlet_tags(inlet, "%")]
    keys = {
        "rotation": {"max_outage_hours": 3, "min_supply_hours": 2, "zones": _zone_keys(zones)},
        "response": response | {"pumps": ["10"], "priority": ["191"]},
        "incident": _incident("120", 5),
    }
    plain = plain_net3()
    return DemoNetwork(plain.network, {**plain.keys, **keys}, tuple(tags), short_share=0.85)


def gauged_net3() -> DemoNetwork:
    """With pressure gauges too, by which a burst can be located."""
    nodes = ("111", "115", "119", "147", "161", "185", "199", "255")
    gauges = (ProposedTag("node", node, "pressure", "outstations", "m") for node in nodes)
    network = net3()
    keys = {**network.keys, "leakage": {"cost_per_m3": 0.4}}
    return replace(network, keys=keys, tags=(*network.tags, *gauges), burst=("225", 220))


def town(availability: Mapping[str, float] | None = None, watched: bool = False) -> DemoNetwork:
    """Four districts behind inlet valves. `availability` has keys for [rotation].

    If `watched`, it also has quality stations, isolation valves and hydrants.
    """
    units = {"north": "%", "west": "%", "east": "m", "south": "m"}
    zones = {name: ([f"{name}{k}" for k in range(1, 7)], f"{name}_inlet") for name in units}
    keys: dict[str, Any] = {
        "leakage": {"coefficient_lps_per_km": 0.006},
        "pressure": {"valves": ["east_inlet", "south_inlet"], "objective": "leakage"},
        "rotation": {
            **(availability or {}),
            "max_outage_hours": 4,
            "min_supply_hours": 2,
            "max_operations": 8,
            "priority": ["hospital"],
            "zones": _zone_keys(zones),
        },
    }
    tags = [tag for name, unit in units.items() for tag in _inlet_tags(f"{name}_inlet", unit)]
    tags.append(ProposedTag("link", "service", "flow", "plc", "L/s"))
    if watched:
        response, more = _contamination(
            ("hospital", "north2", "west2", "east2", "south2"),
            ("trunk2", "trunk3", "trunk4", "trunk5"),
            ("t3", "t4", "t2", "east0"),
            10,
        )
        keys |= {"response": response, "incident": _incident("t4", 0.5)}
        tags += more
    demands = {name: nodes for name, (nodes, _) in zones.items()} | {"hospital": ["hospital"]}
    file, burst = Path(__file__).with_name("town.inp"), ("west_main5", 5.0) if watched else None
    return DemoNetwork(file, keys, tuple(tags), demands, burst=burst)
