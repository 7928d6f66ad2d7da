"""Each kind of alarm: how much it matters, how long it waits, and what to do about it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ops_service.planning.incident_terms import AlarmKind, Priority
from ops_service.site.site import Site


@dataclass(frozen=True)
class Kind:
    priority: Priority
    delay_seconds: float
    advice: str
    deadband: float = 0.0
    """In metres; for a threshold, as a share of it."""
    enabled: bool = True


KINDS: dict[AlarmKind, Kind] = {
    "quality": Kind("urgent", 0, "Open the incident, and review the proposed response."),
    "isolation": Kind("urgent", 120, "Send a crew to shut the valve by hand."),
    "protection": Kind(
        "urgent", 0, "Lift the hold or the isolation if you can, or supply the tank another way."
    ),
    "order": Kind("high", 60, "Mend the cause that is named, do it on site, or lift the order."),
    "clock": Kind("medium", 0, "Check the time server, and the dates of the holds."),
    "burst": Kind("high", 0, "Rule out fire fighting and flushing, then work its incident."),
    "leak": Kind("medium", 0, "Look at it under Leakage, and open an incident to send a crew."),
    "tank_low": Kind(
        "urgent", 30, "Check that its pumps run and its inlet is open; start a pump.", 0.1
    ),
    "tank_high": Kind("high", 30, "Stop the pumps that fill it, and check its overflow.", 0.1),
    "pressure_low": Kind(
        "high", 120, "Check the zone's valves and pumps, and look for a burst.", 1.0
    ),
    "pressure_high": Kind("medium", 120, "Check the zone's reducing valve and its pumps.", 1.0),
    "predicted": Kind("high", 0, "Look at the plan."),
    "pump": Kind(
        "high", 60, "Have the pump inspected, and see in the plan how long the tanks last."
    ),
    "device": Kind("medium", 30, "Check that the actuator has power and is switched to remote."),
    "connector": Kind("high", 30, "Check the link and its server. The PLCs run their own rules."),
    "stale": Kind("low", 60, "Check the instrument, its power and its address."),
    "sensor": Kind(
        "medium", 0, "Have the instrument checked. The twin stands in for it meanwhile."
    ),
    "threshold": Kind(
        "medium", 30, "Compare it with its neighbours' trends, then check on site.", 0.02
    ),
    "dispatch": Kind("high", 120, "The PLCs run their own rules. Mend the cause that is named."),
    "service": Kind("urgent", 10, "Read the service's log, and check the free space on its disk."),
    "export": Kind("low", 300, "Check the receiving system. What it has missed is kept meanwhile."),
    "prices": Kind("medium", 120, "Mend the file or its source. Plans use the prices last read."),
    "timetable": Kind("medium", 0, "Look at Rotation, and publish the draft if there is one."),
    "task": Kind("medium", 900, "Call the crew, then confirm or cancel the task."),
}


def kinds_of(site: Site) -> dict[AlarmKind, Kind]:
    changes = {name: keys.model_dump(exclude_none=True) for name, keys in site.keys.alarms.items()}
    return {name: replace(kind, **changes.get(name, {})) for name, kind in KINDS.items()}
