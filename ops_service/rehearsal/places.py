"""The demo's two networks, and the equipment that each has beyond what `init` proposes."""

from __future__ import annotations

import importlib.util
from dataclasses import dataclass
from pathlib import Path

from ops_service.site.proposal import toml_list
from ops_service.site.tag_proposal import ProposedTag


@dataclass(frozen=True)
class Place:
    network: Path
    sections: str = ""
    """Added to the site file."""
    tags: tuple[ProposedTag, ...] = ()
    zones: dict[str, list[str]] | None = None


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


def _zone_keys(zones: dict[str, tuple[list[str], str]]) -> str:
    return "\n".join(
        f'zones.{name} = {{ nodes = {toml_list(nodes)}, inlets = ["{inlet}"] }}'
        for name, (nodes, inlet) in zones.items()
    )


def town(availability: str = "") -> Place:
    """Four districts behind inlet valves. `availability` is a key for [rotation]."""
    units = {"north": "%", "west": "%", "east": "m", "south": "m"}
    zones = {name: ([f"{name}{k}" for k in range(1, 7)], f"{name}_inlet") for name in units}
    sections = f"""
[leakage]
coefficient_lps_per_km = 0.006

[pressure]
valves = ["east_inlet", "south_inlet"]
objective = "leakage"

[rotation]
{availability}
max_outage_hours = 4
min_supply_hours = 2
max_operations = 8
priority = ["hospital"]
{_zone_keys(zones)}
"""
    tags = [tag for name, unit in units.items() for tag in _inlet_tags(f"{name}_inlet", unit)]
    tags.append(ProposedTag("link", "service", "flow", "plc", "L/s"))
    demands = {name: nodes for name, (nodes, _) in zones.items()} | {"hospital": ["hospital"]}
    return Place(Path(__file__).with_name("town.inp"), sections, tuple(tags), demands)
