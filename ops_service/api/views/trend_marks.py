"""The commands, alarms and plans of a stretch of time, to mark on trends."""

from __future__ import annotations

from datetime import datetime

from pydantic_core import to_json

from ops_service.planning.value import Value
from ops_service.store.incident_records import Alarm
from ops_service.store.records import Command
from ops_service.store.store import Store

MOST_MARKS = 2000
"""Of each kind."""


class PlanMark(Value):
    id: int
    at: datetime


class TrendMarks(Value):
    commands: list[Command]
    alarms: list[Alarm]
    plans: list[PlanMark]
    more: bool
    """Whether the limit cut off the later ones of a kind."""


def marks_json(store: Store, start: datetime, end: datetime) -> bytes:
    commands = store.commands.between(start, end, MOST_MARKS + 1)
    alarms = store.alarms.between(start, end, MOST_MARKS + 1)
    plans = store.plans.times(start, end, MOST_MARKS + 1)
    marks = TrendMarks(
        commands=commands[:MOST_MARKS],
        alarms=alarms[:MOST_MARKS],
        plans=[PlanMark(id=number, at=at) for number, at in plans[:MOST_MARKS]],
        more=max(len(commands), len(alarms), len(plans)) > MOST_MARKS,
    )
    return to_json(marks)
