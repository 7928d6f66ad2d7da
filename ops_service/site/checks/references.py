"""Checks that a site file's keys fit its network and each other."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping

from ops_service.planning.pressure.problem import BY_LOSS
from ops_service.site.checks.addresses import url_problems
from ops_service.site.checks.coordinates import background_problems, coordinate_problems
from ops_service.site.checks.operating import operating_problems
from ops_service.site.checks.tags import tag_problems
from ops_service.site.errors import Key, Problem, unknown
from ops_service.site.schema.site_file import SiteKeys
from simulator_twin.network.elements import Network

SETTABLE, CLOSABLE = "pipe or valve that can be set", "pipe or valve that can be shut"


def reference_problems(keys: SiteKeys, network: Network) -> list[Problem]:
    return [
        *_network_problems(keys, network),
        *operating_problems(keys, network),
        *tag_problems(keys, network, _elements(network)),
        *url_problems(keys),
        *coordinate_problems(keys.coordinate_system, network),
        *background_problems(keys),
    ]


def _elements(network: Network) -> dict[str, Collection[str]]:
    links = dict(zip(network.link_ids, network.link_kinds, strict=True))
    return {
        "node": network.nodes,
        "link": network.links,
        "tank": [tank.id for tank in network.tanks],
        "pump": [pump.id for pump in network.pumps],
        "consumer": {network.node_ids[node] for node in network.consumers},
        "pipe": {name for name, kind in links.items() if kind in ("pipe", "check_valve")},
        "junction": {network.node_ids[node] for node in network.junctions},
        SETTABLE: {name for name, kind in links.items() if kind not in ("pump", "gpv")},
        CLOSABLE: {name for name, kind in links.items() if kind not in ("pump", "check_valve")},
        "pipe or valve": {name for name, kind in links.items() if kind != "pump"},
        "pipe without a check valve": {name for name, kind in links.items() if kind == "pipe"},
    }


def _network_problems(keys: SiteKeys, network: Network) -> Iterator[Problem]:
    elements = _elements(network)
    named: list[tuple[Key, str, Iterable[str]]] = [
        (("limits", "node_min_pressure_m"), "consumer", keys.limits.node_min_pressure_m),
        (("pumps", "bypasses"), "pump", keys.pumps.bypasses),
        (("pumps", "valves"), CLOSABLE, keys.pumps.valves),
        (("pumps", "bypasses"), "pipe without a check valve", keys.pumps.bypasses.values()),
        (("shutdown", "priority"), "consumer", keys.shutdown.priority),
        *((("districts", name), "node", [node]) for name, node in keys.districts.items()),
        *((("tanks", name), "tank", [name]) for name in keys.tanks),
        *((("pumps", "each", name), "pump", [name]) for name in keys.pumps.each),
        *((("zones", name), "node", nodes) for name, nodes in keys.zones.items()),
        *(
            (("friction", name, "pipes"), "pipe", group.pipes)
            for name, group in keys.friction.items()
        ),
    ]
    if keys.pressure:
        named.append((("pressure", "valves"), SETTABLE, keys.pressure.valves))
    for name, zone in keys.rotation.zones.items() if keys.rotation else ():
        named.append((("rotation", "zones", name, "nodes"), "node", zone.nodes))
        named.append((("rotation", "zones", name, "inlets"), CLOSABLE, zone.inlets))
    if keys.rotation:
        named.append((("rotation", "priority"), "consumer", keys.rotation.priority))
    named += [(("valves", "each", name), "pipe or valve", [name]) for name in keys.valves.each]
    if keys.response:
        named.append((("response", "hydrants"), "junction", keys.response.hydrants))
        named.append((("response", "valves"), CLOSABLE, keys.response.valves))
        named.append((("response", "pumps"), "pump", keys.response.pumps))
        named.append((("response", "priority"), "consumer", keys.response.priority))
    if keys.incident:
        named.append((("incident", "source"), "node", [keys.incident.source]))
    for key, kind, names in named:
        yield from unknown(key, kind, names, elements[kind])
        if key[0] in ("pressure", "response"):
            for name in {name for name, times in Counter(names).items() if times > 1}:
                yield key, f"{name!r} is listed twice"
    yield from _valve_problems(keys, network)

    yield from _overlaps(("zones",), keys.zones)
    for tank in network.tanks:
        if own := keys.tanks.get(tank.id):
            low = tank.min_level_m if own.min_level_m is None else own.min_level_m
            high = tank.max_level_m if own.max_level_m is None else own.max_level_m
            inside = [
                low + (own.reserve_m or 0),
                low if own.end_level_m is None else own.end_level_m + 1e-4,
            ]
            if (
                not tank.min_level_m - 0.006
                <= low
                <= min(inside)
                <= max(inside)
                < high
                <= tank.max_level_m + 0.006
            ):
                yield (
                    ("tanks", tank.id),
                    f"the tank holds {tank.min_level_m:.2f} to {tank.max_level_m:.2f} m; keep the "
                    "levels within that, with the reserve and the end level between them",
                )
    if keys.incident and keys.incident.end_minute <= keys.incident.start_minute:
        yield ("incident", "end_minute"), "it must be after start_minute"

    limits = keys.limits
    if limits.max_pressure_m is not None and limits.max_pressure_m <= limits.min_pressure_m:
        yield ("limits", "max_pressure_m"), "it must be above min_pressure_m"
    if keys.tariff.hourly and keys.tariff.file:
        yield ("tariff",), "give hourly or file, not both"
    if (keys.reliability.index is None) != (keys.reliability.floor is None):
        yield ("reliability",), "give both index and floor, or neither"
    for name, pump in keys.pumps.each.items():
        if pump.own_rules and (pump.out_of_service or pump.holds):
            yield ("pumps", "each", name), "a pump on its own rules cannot be held; drop own_rules"
        slowest, fastest = pump.speed_range or keys.pumps.speed_range
        for hold in pump.holds:
            if (hold.start.tzinfo is None) != (hold.end.tzinfo is None) or hold.end <= hold.start:
                yield ("pumps", "each", name, "holds"), "end after the start, and spell both alike"
            if hold.speed and not slowest <= hold.speed <= fastest:
                yield (
                    ("pumps", "each", name, "holds"),
                    f"use a speed of 0, or {slowest:g} to {fastest:g}",
                )


def _overlaps(key: Key, zones: Mapping[str, Iterable[str]]) -> Iterator[Problem]:
    zone_of: dict[str, str] = {}
    for name, nodes in zones.items():
        for node in nodes:
            if zone_of.setdefault(node, name) != name:
                yield (
                    (*key, name),
                    f"node {node!r} is in zone {zone_of[node]!r} too; keep it in one",
                )


def _valve_problems(keys: SiteKeys, network: Network) -> Iterator[Problem]:
    if rotation := keys.rotation:
        zones = {name: zone.nodes for name, zone in rotation.zones.items()}
        yield from _overlaps(("rotation", "zones"), zones)
        if rotation.available_share is not None and rotation.available_m3_per_day is not None:
            yield ("rotation",), "give available_share or available_m3_per_day, not both"
        longest_s = max([60 * rotation.refill_minutes, *rotation.refills_s.values()])
        if longest_s and longest_s >= 3600 * rotation.max_outage_hours:
            yield (
                ("rotation", "max_outage_hours"),
                f"an outage includes {longest_s // 60} min of refill_minutes; allow a longer one",
            )
        if {"household_refill", "household_inflow"} <= rotation.model_fields_set:
            yield ("rotation",), "give household_inflow or household_refill, not both"
        if rotation.refill_minutes and not rotation.zones:
            yield ("rotation", "refill_minutes"), "it is for zones; list them in rotation.zones"
        yield from unknown(("rotation", "notify"), "webhook", rotation.notify or (), keys.webhooks)
    for name, own in keys.valves.each.items():
        kind = network.link_kinds[network.links[name]] if name in network.links else None
        if own.range and kind in (*BY_LOSS, "pcv") and not 0 < own.range[0] <= own.range[1] <= 100:
            yield (
                ("valves", "each", name, "range"),
                "give it in percent open, above 0 and up to 100",
            )
