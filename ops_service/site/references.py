"""Checks that a site file's keys fit its network and each other."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

from ops_service.site import units
from ops_service.site.addresses import address_problems, url_problems
from ops_service.site.errors import Key, Problem, suggest
from ops_service.site.schema import SiteKeys
from simulator_twin.network import Network


def reference_problems(keys: SiteKeys, network: Network) -> list[Problem]:
    return [*_network_problems(keys, network), *_tag_problems(keys, network), *url_problems(keys)]


def _elements(network: Network) -> dict[str, Collection[str]]:
    links = dict(zip(network.link_ids, network.link_kinds, strict=True))
    return {
        "node": network.nodes,
        "link": network.links,
        "tank": [tank.id for tank in network.tanks],
        "pump": [pump.id for pump in network.pumps],
        "consumer": {network.node_ids[node] for node in network.consumers},
        "pipe": {name for name, kind in links.items() if kind in ("pipe", "check_valve")},
        "pipe without a check valve": {name for name, kind in links.items() if kind == "pipe"},
    }


def _unknown(
    key: Key, kind: str, names: Iterable[str], known: Collection[str]
) -> Iterator[Problem]:
    for name in names:
        if name not in known:
            yield key, f"the network has no {kind} {name!r}{suggest(name, known)}"


def _network_problems(keys: SiteKeys, network: Network) -> Iterator[Problem]:
    elements = _elements(network)
    named: list[tuple[Key, str, Iterable[str]]] = [
        (("limits", "node_min_pressure_m"), "consumer", keys.limits.node_min_pressure_m),
        (("pumps", "bypasses"), "pump", keys.pumps.bypasses),
        (("pumps", "bypasses"), "pipe without a check valve", keys.pumps.bypasses.values()),
        *((("tanks", name), "tank", [name]) for name in keys.tanks),
        *((("pumps", "each", name), "pump", [name]) for name in keys.pumps.each),
        *((("zones", name), "node", nodes) for name, nodes in keys.zones.items()),
        *(
            (("friction", name, "pipes"), "pipe", group.pipes)
            for name, group in keys.friction.items()
        ),
    ]
    if keys.pressure:
        named.append((("pressure", "valves"), "link", keys.pressure.valves))
    for name, zone in keys.rotation.zones.items() if keys.rotation else ():
        named.append((("rotation", "zones", name, "nodes"), "node", zone.nodes))
        named.append((("rotation", "zones", name, "inlets"), "link", zone.inlets))
    if keys.response:
        named.append((("response", "hydrants"), "node", keys.response.hydrants))
        named.append((("response", "valves"), "link", keys.response.valves))
        named.append((("response", "pumps"), "pump", keys.response.pumps))
    if keys.incident:
        named.append((("incident", "source"), "node", [keys.incident.source]))
    for key, kind, names in named:
        yield from _unknown(key, kind, names, elements[kind])

    zone_of: dict[str, str] = {}
    for name, nodes in keys.zones.items():
        for node in nodes:
            if zone_of.setdefault(node, name) != name:
                yield (
                    ("zones", name),
                    f"node {node!r} is in zone {zone_of[node]!r} too; keep it in one",
                )
    for tank in network.tanks:
        if own := keys.tanks.get(tank.id):
            low = tank.min_level_m if own.min_level_m is None else own.min_level_m
            high = tank.max_level_m if own.max_level_m is None else own.max_level_m
            inside = [
                low + (own.reserve_m or 0),
                low if own.end_level_m is None else own.end_level_m,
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


def _tag_problems(keys: SiteKeys, network: Network) -> Iterator[Problem]:
    elements = _elements(network)
    kinds = {"level": "tank", "pressure": "node", "flow": "link", "status": "link"}
    seen: dict[tuple[object, ...], str] = {}
    for name, tag in keys.tags.items():
        key, kind = ("tags", name), kinds.get(tag.measure, "pump")
        if tag.element is not None and tag.measure != "watchdog":
            yield from _unknown((*key, "element"), kind, [tag.element], elements[kind])
        elif tag.measure not in ("heartbeat", "watchdog"):
            yield key, f"add element, the {kind} whose {tag.measure} this is"
        try:
            units.factor(tag.measure, tag.unit)
        except ValueError as error:
            yield (*key, "unit"), str(error)
        if tag.scale == 0:
            yield (*key, "scale"), "a scale of 0 would hide every value; leave it out for 1"
        if tag.is_written:
            roles = [
                (tag.connector, tag.address),
                (tag.measure, tag.element or ("all on", tag.connector)),
            ]
            for other in {seen.setdefault(role, name) for role in roles} - {name}:
                yield key, f"tag {other!r} writes the same thing; keep one"
        yield from address_problems(keys, key, tag)
    written = [name for name, tag in keys.tags.items() if tag.is_written]
    for name in keys.dispatch.writable:
        if name not in written:
            yield (
                ("dispatch", "writable"),
                f"{name!r} is no setpoint or heartbeat tag{suggest(name, written)}",
            )
