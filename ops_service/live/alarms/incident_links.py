"""The open incident that an alarm belongs to."""

from __future__ import annotations

from collections.abc import Mapping

from ops_service.live.alarms.conditions import Watched
from ops_service.planning.incident_terms import TRIGGERS
from ops_service.store.incident_records import Alarm, Incident


def incident_of(alarm: Alarm, watched: Watched, incidents: Mapping[int, Incident]) -> int | None:
    kind, subject = alarm.kind, alarm.subject
    numbers: list[int | None] = [
        each.id
        for each in incidents.values()
        if (kind == "quality" and each.trigger == "contamination")
        or (TRIGGERS.get(kind), subject) == (each.trigger, each.subject)
    ]
    if kind in ("burst", "leak"):
        numbers += [
            leak.incident_id
            for leak in watched.leaks.current
            if subject == f"leak {leak.id}" or (leak.zone == subject and leak.burst_since)
        ]
    elif kind == "task":
        tasks = watched.crews.open.values()
        numbers += [task.incident_id for task in tasks if subject == f"task {task.id}"]
    elif kind in ("isolation", "order"):
        holds = watched.orders.holds
        numbers += [h.incident_id for h in holds if h.target == (alarm.link or alarm.node)]
    return next((number for number in numbers if number in incidents), None)
