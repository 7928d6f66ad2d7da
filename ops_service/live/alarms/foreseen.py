"""The limits that will be broken within the shift, each with what would avert that."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime, timedelta

from ops_service.live.alarms.panel import Condition
from ops_service.live.alarms.places import Place
from ops_service.site.site import Site
from ops_service.store.records import PlanRecord

WARNING = timedelta(hours=12)
"""A shortfall that is foreseen within this time raises an alarm: about one shift."""
_MORE = "lift a hold that keeps a pump off, free a pump or reduce the demand"
_LESS = "take more from another source, and lift any hold that keeps this one drawing"
_STATION = "lift a hold that keeps one of its pumps running, or stop one"
FORESEEN = {
    "low_level": ("tank {} reaches its low level", _MORE),
    "high_level": (
        "tank {} reaches its high level",
        "stop a pump that fills it, or lift the hold that keeps one running",
    ),
    "low_pressure": (
        "the pressure at {} is too low",
        "check the valves and pumps that feed it, and the holds on them",
    ),
    "priority": ("priority consumer {} runs dry", "open another way to it, or send it water"),
    "daily_licence": ("source {} is past its daily licence", _LESS),
    "yearly_licence": ("source {} is past its yearly licence", _LESS),
    "low_flow": (
        "source {} gives less than its least flow",
        "lift a hold that keeps its pumps off, or take less from the others",
    ),
    "high_flow": ("source {} gives more than its greatest flow", _LESS),
    "pumps_running": ("station {} has too many pumps running", _STATION),
    "power": ("station {} draws more than its power cap", _STATION),
    "water": (
        "more {} is used than there is, on the day that begins",
        "publish a timetable that uses less, or correct the water available",
    ),
}


def foreseen(
    site: Site, record: PlanRecord, is_followed: bool, now: datetime
) -> Iterator[Condition]:
    """By the plan while it is being followed, and otherwise by the network's own rules."""
    own = None if is_followed else record.plan.own_rules
    seen = set()
    for margin in (own or record.plan).shortfalls:
        at, asset = record.start + timedelta(seconds=margin.at_s), margin.asset
        subject = "pressure" if margin.limit == "low_pressure" else asset
        if margin.limit not in FORESEEN or at - now >= WARNING or subject in seen:
            continue
        seen.add(subject)
        says, remedy = FORESEEN[margin.limit]
        if margin.limit == "low_level" and margin.unit == "min":
            says = "tank {} empties"
        text = f"{says.format(asset)} at {at.astimezone(site.zone):%H:%M}"
        text += " under the local rules" * bool(own)
        if margin.limit == "water" and not margin.at_s:
            text = "more water is used today than there is"
        if margin.limit in ("pumps_running", "power") and asset in site.keys.stations:
            place = Place(link=site.keys.stations[asset].pumps[0])
        else:
            is_node = margin.limit != "water" and asset in site.network.nodes
            place = Place(node=asset if is_node else None)
        advice = f"Look at the plan; {remedy}."
        yield Condition("predicted", subject, text, predicted_at=at, place=place, advice=advice)
