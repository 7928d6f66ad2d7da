"""What the store keeps. These are also what the API serves, so fields are only ever added."""

from __future__ import annotations

from datetime import datetime
from typing import Literal, NamedTuple

from ops_service.planning.plan import Plan, Value

PointKind = Literal["reading", "estimate", "residual", "figure"]
CommandOutcome = Literal["pending", "confirmed", "rejected", "failed", "timed_out"]


class Point(NamedTuple):
    kind: PointKind
    name: str
    at: datetime
    value: float | None
    spread: float | None = None
    quality: str | None = None


class PlanRecord(Value):
    id: int = 0
    start: datetime
    """The moment of the state it starts from; its `at_s` count from here."""
    reason: str
    seconds: float
    plan: Plan

    def elapsed_s(self, now: datetime) -> float:
        return (now - self.start).total_seconds()


class Command(Value):
    id: int = 0
    at: datetime
    pump: str
    speed: float
    by: str
    why: str
    plan_id: int | None = None
    outcome: CommandOutcome = "pending"
    detail: str = ""
    settled_at: datetime | None = None


class AuditEntry(Value):
    id: int = 0
    at: datetime
    by: str
    event: str
    subject: str
    detail: str


class OperatorHold(Value):
    id: int = 0
    pump: str
    speed: float
    start: datetime
    end: datetime
    by: str
    why: str


class Approval(Value):
    plan_id: int
    by: str
    expires: datetime
