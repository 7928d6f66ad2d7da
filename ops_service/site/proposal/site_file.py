"""Writes a commented site file for a network, with limits that it can meet and tags to match."""

from __future__ import annotations

import json
import math
import re
import textwrap
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from ops_service.planning.limits import MIN_PUMP_FLOW_LPS
from ops_service.site.proposal.pumps import FAR_FROM_SUPPLIED_M, Pumping
from ops_service.site.proposal.response_devices import propose_hydrants, propose_valves
from ops_service.site.proposal.tags import ProposedTag, named, propose_tags
from ops_service.site.schema.service import WRITTEN
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.hydraulics.consumers.demands import Demands
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.leaks.districts import find_districts
from simulator_twin.network.elements import Network
from simulator_twin.network.graph.sectors import find_sectors
from simulator_twin.network.graph.topology import find_bypasses, find_zones, idle_tanks
from simulator_twin.network.model import Model

EXAMPLE_TARIFF = [0.08] * 7 + [0.16] * 9 + [0.30] * 4 + [0.16] * 2 + [0.08] * 2
USUAL_MIN_PRESSURE_M = 20


@dataclass(frozen=True)
class Choices:
    """What a rehearsal has beyond, or in place of, what `init` finds in the network."""

    tags: tuple[ProposedTag, ...] = ()
    zones: dict[str, list[str]] | None = None


def propose_site(
    network: Network,
    network_path: str,
    choices: Choices | None = None,
    encoding: str | None = None,
    in_force: Collection[str] = (),
) -> str:
    """The sections `rotation` and `response` are comments, unless they are named in `in_force`."""
    choices = choices or Choices()
    pumping = Pumping(network)
    day = pumping.own_day
    groups = choices.zones or find_zones(network)
    proposed = [*propose_tags(network, day, groups), *choices.tags]
    tags, written = _tag_lines(proposed)
    zones = "\n".join(f"{name} = {toml_list(nodes)}" for name, nodes in groups.items())
    rotation = _offered(
        "rotation", "To share out water in a shortage", _rotation(pumping), in_force
    )
    response = _offered("response", "To respond to a contamination", _response(day), in_force)
    encoding_key = f"\nnetwork_encoding = {_text(encoding)}" if encoding else ""
    return f"""\
# A waterops site. Only `network` is required; docs/reference/site-file.md lists every key.
network = {_text(network_path)}{encoding_key}
timezone = "UTC"  # the clock that tariffs and demand follow, such as "Europe/Rome"
{_hydraulics(network)}
[limits]
{_limits(pumping)}

{_tariff(network)}

[pumps]
step_minutes = {pumping.step_minutes}
max_starts = 4  # per pump and day
min_run_minutes = 30
min_rest_minutes = 30
# speed_range = [0.8, 1.0]  # for variable-speed drives
{_pumps(pumping)}
{_valves(network)}{rotation}{response}
# Consumers whose demand is estimated and forecast together. These are the pressure zones.
[zones]
{zones}
{_districts(network, proposed)}
[dispatch]
mode = "advisory"  # writes nothing; the others are "approve" and "automatic"
# The only tags that may ever be written.
writable = {toml_list(written)}

# `waterops plant` serves these two. Point them at the real servers to go live.
[connectors.plc]
url = "opc.tcp://127.0.0.1:4840"

[connectors.outstations]
url = "mqtt://127.0.0.1:1883"

# [influxdb]
# url = "http://127.0.0.1:8086"
# database = "waterops"

# Proposed tags. Give each the address and unit it has in the field, and delete those it lacks.
[tags]
{tags}
"""


def _text(value: str | float) -> str:
    return json.dumps(value, ensure_ascii=False)


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _text(name)


def toml_list(values: Iterable[object]) -> str:
    items = ",\0".join(
        _text(v).replace(" ", "\1") if isinstance(v, str) else str(v) for v in values
    )
    lines = textwrap.wrap(
        items.replace("\0", " "), 94, break_long_words=False, break_on_hyphens=False
    )
    text = f"[{''.join(lines)}]" if len(items) < 70 else "[\n    " + "\n    ".join(lines) + ",\n]"
    return text.replace("\1", " ")


def _table(pairs: Iterable[tuple[str, str]]) -> str:
    return "{ " + ", ".join(f"{toml_key(key)} = {value}" for key, value in pairs) + " }"


def _districts(network: Network, tags: Iterable[ProposedTag]) -> str:
    sensors = [
        Sensor(tag.element, "flow" if tag.measure == "flow" else "level", tag.element)
        for tag in tags
        if tag.measure in ("flow", "level")
    ]
    lines = []
    for district in find_districts(Model(network), sensors):
        inside = np.intersect1d(district.nodes, network.consumers)
        meters = textwrap.shorten(" ".join(district.meters), 50, placeholder=" and more")
        node = _text(network.node_ids[inside[0]])
        lines.append(f"{district.name} = {node}  # {len(inside)} consumers; metered at {meters}\n")
    heading = (
        "# The districts that the flow meters below enclose, each named here by one of its nodes."
    )
    return f"\n{heading}\n[districts]\n{''.join(lines)}" if lines else ""


def _hydraulics(network: Network) -> str:
    if network.times.step_s <= 900 or not network.tanks:
        return ""
    return "\n[hydraulics]\nstep_minutes = 15  # the file's step is too coarse to plan tanks on\n"


def _limits(pumping: Pumping) -> str:
    network, lowest = pumping.network, pumping.lowest_pressures_m
    floor = USUAL_MIN_PRESSURE_M
    # Consumers that never get the usual pressure, as on a pump's suction side, get their own.
    if (lowest < floor + 3).sum() > max(20, len(lowest) // 20):
        floor = max(math.floor(np.percentile(lowest, 1)) - 3, 0)
    own = [
        (network.node_ids[node], str(math.floor(pressure) - 3))
        for node, pressure in zip(network.consumers, lowest, strict=True)
        if FAR_FROM_SUPPLIED_M < pressure < floor + 3
    ]
    text = f"min_pressure_m = {floor}  # at every consumer"
    if own and len(own) <= 100:
        text += (
            "\n# These get less in a day's simulation, so each has a floor 3 m below its lowest."
        )
        text += f"\nnode_min_pressure_m = {_table(own)}"
    return text


def _tariff(network: Network) -> str:
    hourly = f"hourly = {toml_list(EXAMPLE_TARIFF)}"
    other = '\n# file = "day-ahead.csv"  # or a price file, in place of `hourly`'
    if any(any(pump.prices_per_kwh) for pump in network.pumps):
        lead = "# The network file's prices are used. To replace them, per kWh for hours 0 to 23:\n"
        return lead + textwrap.indent(f"[tariff]\n{hourly}", "# ") + other
    return (
        "[tariff]\n# An example: put in your price per kWh for clock hours 0 to 23.\n"
        + hourly
        + other
    )


def _pumps(pumping: Pumping) -> str:
    network, day = pumping.network, pumping.own_day
    fills = any(
        (each.tanks_filled() & ~idle_tanks(network)).any() for each in (day, pumping.witness)
    )
    lines = [
        f"tanks_may_fill = {str(fills).lower()}  # true if altitude valves shut the tanks when full"
    ]
    lines.append('end_level = "start"  # each day ends with the tanks no lower than they began')
    # A tank that the file starts near its top may never get back there.
    if by_rules := (
        any(tank.initial_level_m > tank.max_level_m - 0.03 * tank.range_m for tank in network.tanks)
        and (day.pump_flows_lps > MIN_PUMP_FLOW_LPS).any()
    ):
        lines[-1] = 'end_level = "rules"  # each day ends no lower than under the file\'s own rules'
        lines.append("end_level_slack_m = 0.1")
    if bypasses := find_bypasses(network):
        lines.append("# Each pipe is shut while its pump runs, as in the file's controls.")
        lines.append(f"bypasses = {_table((pump, _text(pipe)) for pump, pipe in bypasses.items())}")
    for pump in network.pumps:
        if pump.id in pumping.standby:
            key = "out_of_service = true  # the network file never starts it"
        elif pump.id in pumping.speeds:
            key = (
                f"speed_range = {toml_list(pumping.speeds[pump.id])}  # as the network file runs it"
            )
        else:
            continue
        lines += ["", f"[pumps.each.{toml_key(pump.id)}]", key]
    if not by_rules and (ends := pumping.lower_end_levels_m()):
        lines += [
            "",
            "# Not all tanks got back to their start in a simulated day. These levels were met.",
            "[tanks]",
        ]
        lines += [
            f"{toml_key(tank)} = {{ end_level_m = {level_m} }}" for tank, level_m in ends.items()
        ]
    return "\n".join(lines)


def _tag_lines(tags: Iterable[ProposedTag]) -> tuple[str, list[str]]:
    """The [tags] section, and the names of those that are written."""
    lines, written = [], []
    for name, keys in named(tags).items():
        lines.append(f"{toml_key(name)} = {_table((k, _text(v)) for k, v in keys.items())}")
        written += [name] * (keys["measure"] in WRITTEN)
    return "\n".join(lines), written


def _valves(network: Network) -> str:
    kinds = zip(network.link_ids, network.link_kinds, strict=True)
    if not (regulators := [name for name, kind in kinds if kind == "prv"][:100]):
        return ""
    keys = f'[pressure]\nvalves = {toml_list(regulators)}\nobjective = "leakage"\n'
    return "\n# To have the pressure-reducing valves planned too:\n" + textwrap.indent(keys, "# ")


def _offered(name: str, purpose: str, keys: str, in_force: Collection[str]) -> str:
    if not keys:
        return f"\n# The network's layout suggests nothing for [{name}].\n"
    if name in in_force:
        return f"\n{keys}"
    lead = f"\n# {purpose}, take the marks off these lines, as `init --{name}` does:\n"
    return lead + textwrap.indent(keys, "# ")


def _rotation(pumping: Pumping) -> str:
    network = pumping.network
    engine = Engine(pumping.model)
    demands = Demands(engine.project, pumping.model).mean_demands_lps()
    if not (zones := find_sectors(network, demands)):
        return ""
    by_node = dict(
        zip((network.node_ids[k] for k in network.consumers), demands.clip(0), strict=True)
    )
    total = max(sum(by_node.values()), 1e-9)
    shares = {name: sum(by_node[n] for n in zone.nodes) / total for name, zone in zones.items()}
    spared = max(1 - sum(shares.values()), 0)
    text = f"""\
[rotation]
# available_share = 0.7  # of demand; without it, nothing is cut until a shortage is declared
max_outage_hours = 6
min_supply_hours = 2
priority = []  # consumers that are never cut off, such as hospitals
# Shutting a zone's inlets cuts off that zone alone. Check that each of these links has a valve.
# Consumers on trunk mains and small branches, with {spared:.0%} of the demand, are in no zone.
"""
    for name, zone in zones.items():
        text += f"\n[rotation.zones.{name}]  # {shares[name]:.0%} of the demand\n"
        text += f"nodes = {toml_list(zone.nodes)}\ninlets = {toml_list(zone.inlets)}\n"
    return text


def _response(day: Trace) -> str:
    hydrants, valves = propose_hydrants(day), propose_valves(day)
    if not hydrants and not valves:
        return ""
    return f"""\
[response]
# Well spread, where much water passes. Put in the nearest hydrants and valves that there are.
hydrants = {toml_list(hydrants)}
valves = {toml_list(valves)}
hydrant_flow_lps = 10
"""
