"""Checks that each tag names a fitting element, unit and address."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from ops_service.site import units
from ops_service.site.checks.addresses import address_problems
from ops_service.site.errors import Problem, suggest, unknown
from ops_service.site.schema.service import QUALITY_MEASURES
from ops_service.site.schema.site_file import SiteKeys
from simulator_twin.network.elements import Network

ELEMENTS = {
    "level": "tank",
    **dict.fromkeys(("pressure", *QUALITY_MEASURES), "node"),
    **dict.fromkeys(("flow", "status", "heartbeat"), "link"),
    **dict.fromkeys(("valve_setpoint", "valve_position", "isolation"), "operated valve"),
    **dict.fromkeys(("hydrant_setpoint", "hydrant_flow", "hydrant_heartbeat"), "hydrant"),
}
"""Any other measure is of a pump."""
OF_THE_SITE = ("watchdog", "water_available", "other")
LISTED_UNDER = {
    "operated valve": "pressure.valves, a rotation zone's inlets or response.valves",
    "hydrant": "response.hydrants",
}


def tag_problems(
    keys: SiteKeys, network: Network, elements: Mapping[str, Collection[str]]
) -> Iterator[Problem]:
    listed = {
        "operated valve": keys.operated_valves,
        "hydrant": keys.response.hydrants if keys.response else [],
    }
    seen: dict[tuple[object, ...], str] = {}
    for name, tag in keys.tags.items():
        key, kind = ("tags", name), ELEMENTS.get(tag.measure, "pump")
        if tag.element is None:
            if tag.measure not in ("heartbeat", *OF_THE_SITE):
                yield key, f"add element, the {kind} whose {tag.measure} this is"
        elif kind in listed:
            if tag.element not in listed[kind]:
                hint = suggest(tag.element, listed[kind])
                yield (*key, "element"), f"{tag.element!r} is not in {LISTED_UNDER[kind]}{hint}"
        elif tag.measure not in OF_THE_SITE:
            yield from unknown((*key, "element"), kind, [tag.element], elements[kind])
        try:
            units.factor(units.quantity(tag.measure, tag.element, network), tag.unit)
        except ValueError as error:
            yield (*key, "unit"), str(error)
        if tag.scale == 0:
            yield (*key, "scale"), "a scale of 0 would hide every value; leave it out for 1"
        if tag.measure == "water_available" and keys.rotation is None:
            yield key, "add [rotation], which says how the water is shared out"
        if tag.is_written:
            roles = [
                (tag.connector, tag.address),
                (tag.measure, tag.element or ("all on", tag.connector)),
            ]
            for other in {seen.setdefault(role, name) for role in roles} - {name}:
                yield key, f"tag {other!r} writes the same thing; keep one"
        yield from address_problems(keys, key, tag)

    written = {name for name, tag in keys.tags.items() if tag.is_written}
    for name in keys.dispatch.writable:
        if name not in written:
            hint = suggest(name, written)
            yield ("dispatch", "writable"), f"{name!r} is no setpoint or heartbeat tag{hint}"
