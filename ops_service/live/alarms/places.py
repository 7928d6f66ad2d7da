"""Where in the network an alarm is."""

from __future__ import annotations

from typing import NamedTuple

from ops_service.planning.incident_terms import AlarmKind
from ops_service.site.site import Site

ON_LINKS = (
    "flow", "power", "speed", "status", "available", "auto", "fault", "valve_position",
)  # fmt: skip
"""A node and a link may share an id, so a tag's measure says which is meant."""


class Place(NamedTuple):
    node: str | None = None
    link: str | None = None
    zone: str | None = None


def place_of(site: Site, kind: AlarmKind, subject: str) -> Place:
    """As far as its subject tells."""
    if kind in ("quality", "tank_low", "tank_high", "protection"):
        return Place(node=subject)
    if kind in ("pump", "isolation"):
        return Place(link=subject)
    if kind in ("burst", "pressure_low", "pressure_high"):
        return Place(zone=subject if subject in site.model.zones else None)
    if kind in ("device", "order"):
        noun, _, name = subject.removeprefix("release of ").partition(" ")
        return place_of_device(noun, name)
    if kind in ("stale", "sensor", "threshold") and (tag := site.tags.get(subject)):
        element, network = tag.keys.element, site.network
        is_link = tag.measure in ON_LINKS or element not in network.nodes
        if is_link:
            return Place(link=element if element in network.links else None)
        return Place(node=element)
    return Place()


def place_of_device(kind: str | None, name: str | None) -> Place:
    return Place(node=name) if kind == "hydrant" else Place(link=name)
