"""The commands, alarms and plans of a stretch of time, to mark on trends."""

from __future__ import annotations

from collections import defaultdict
from datetime import datetime, timedelta

from pydantic_core import to_json

from ops_service.planning.value import Value
from ops_service.store.incident_records import Alarm
from ops_service.store.records import Command
from ops_service.store.store import Store

MOST_MARKS = 2000
"""Of each kind."""
LOOK_BACK = timedelta(days=31)
"""For the record of an alarm that returns, unless that is still current."""


class PlanMark(Value):
    id: int
    at: datetime


class TrendMarks(Value):
    commands: list[Command]
    alarms: list[Alarm]
    """One for each time that it was raised, with the `since` and `text` of that time."""
    plans: list[PlanMark]
    more: bool
    """Whether the limit cut off the later ones of a kind."""


def marks_json(store: Store, start: datetime, end: datetime) -> bytes:
    commands = store.commands.between(start, end, MOST_MARKS + 1)
    alarms = _raisings(store, start, end)
    plans = store.plans.times(start, end, MOST_MARKS + 1)
    marks = TrendMarks(
        commands=commands[:MOST_MARKS],
        alarms=alarms[:MOST_MARKS],
        plans=[PlanMark(id=number, at=at) for number, at in plans[:MOST_MARKS]],
        more=max(len(commands), len(alarms), len(plans)) > MOST_MARKS,
    )
    return to_json(marks)


def _raisings(store: Store, start: datetime, end: datetime) -> list[Alarm]:
    """An alarm that returns before it has left the list has one record, but many audit entries."""
    entries = store.audit.like(start, end, "event", ["*_alarm"], MOST_MARKS + 1)
    records = store.alarms.between(start - LOOK_BACK, entries[-1].at) if entries else []
    known = defaultdict(list)
    for alarm in (*store.alarms.where("current", True), *records):
        known[f"{alarm.kind}_alarm", alarm.subject].append(alarm)
    found = []
    for entry in entries:
        earlier = (each for each in known[entry.event, entry.subject] if each.since <= entry.at)
        if own := max(earlier, key=lambda each: each.since, default=None):
            found.append(own.model_copy(update={"since": entry.at, "text": entry.detail}))
    return found
