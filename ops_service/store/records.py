"""What the store keeps. These are also what the API serves, so fields are only ever added."""

from __future__ import annotations

from datetime import datetime
from typing import Any, Literal, NamedTuple

from pydantic import computed_field, model_validator

from ops_service.planning.devices import Device, DeviceKind
from ops_service.planning.incident_terms import RepairWork
from ops_service.planning.plan import Plan
from ops_service.planning.value import Value

PointKind = Literal["reading", "estimate", "residual", "figure"]
CommandOutcome = Literal["pending", "confirmed", "rejected", "failed", "timed_out"]


class Point(NamedTuple):
    kind: PointKind
    name: str
    at: datetime
    value: float | None
    spread: float | None = None
    quality: str | None = None


class Numbered(Value):
    id: int = 0


class Aimed(Value):
    """A value for one device. `pump` and `speed` are a short way to say it of a pump."""

    kind: DeviceKind = "pump"
    target: str
    value: float

    @model_validator(mode="before")
    @classmethod
    def _read_short_form(cls, fields: Any) -> Any:
        return in_full(fields)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def pump(self) -> str | None:
        return self.target if self.kind == "pump" else None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def speed(self) -> float | None:
        return self.value if self.kind == "pump" else None

    @property
    def device(self) -> Device:
        return Device(self.kind, self.target)

    @property
    def subject(self) -> str:
        return self.target if self.kind == "pump" else f"{self.kind} {self.target}"

    @property
    def amount(self) -> str:
        return f"{'speed' if self.kind == 'pump' else 'value'} {self.value:g}"


def in_full(fields: Any) -> Any:
    if not isinstance(fields, dict):
        return fields
    short = {"target": fields.get("pump"), "value": fields.get("speed")}
    rest = {name: value for name, value in fields.items() if name not in ("pump", "speed")}
    return {name: value for name, value in short.items() if value is not None} | rest


class PlanRecord(Numbered):
    start: datetime
    """The moment of the state it starts from; its `at_s` count from here."""
    reason: str
    seconds: float
    plan: Plan
    left_out: dict[str, str] = {}
    """The devices that it does not count on, such as "pump 10", and why."""
    model_version: int | None = None
    """Of the learned model that it was made on; none for the site file's."""

    def elapsed_s(self, now: datetime) -> float:
        return (now - self.start).total_seconds()


class Command(Aimed, Numbered):
    at: datetime
    by: str
    why: str
    plan_id: int | None = None
    outcome: CommandOutcome = "pending"
    detail: str = ""
    settled_at: datetime | None = None


class AuditEntry(Numbered):
    at: datetime
    by: str
    event: str
    subject: str
    detail: str


class Hold(Aimed, Numbered):
    start: datetime
    end: datetime
    by: str
    why: str
    incident_id: int | None = None
    begun: bool = False
    by_person: bool = True
    """False for a program's token."""
    leak_id: int | None = None
    """It belongs to the shutdown for that leak, and so ranks as an isolation."""

    @property
    def is_persons(self) -> bool:
        return self.by_person and self.incident_id is None

    @property
    def is_isolation(self) -> bool:
        return self.kind == "isolation" and self.value > 0

    @property
    def reason(self) -> str:
        return f"hold {self.id}: {self.why}".rstrip(": ")


class CrewTask(Numbered):
    at: datetime
    text: str
    source: str
    """`schedule` for a plan's or a hold's, `pressure` for a better fixed setting, `playbook`, or
    `timetable` for news of a rotation.
    """
    due: datetime | None = None
    kind: DeviceKind | None = None
    target: str | None = None
    value: float | None = None
    incident_id: int | None = None
    plan_id: int | None = None
    isolation_id: int | None = None
    """Such a task ends only by being done, or when the isolation no longer needs it."""
    state: Literal["open", "done", "cancelled"] = "open"
    closed_by: str | None = None
    closed_at: datetime | None = None
    note: str = ""
    leak_id: int | None = None
    work: RepairWork | None = None
    pipe: str | None = None
    """Where to listen for that leak, or where it is."""

    @property
    def device(self) -> Device | None:
        return Device(self.kind, self.target) if self.kind and self.target else None


class Approval(Numbered):
    """The one in force for a plan. Its id is that of its record under /approvals."""

    plan_id: int
    by: str
    expires: datetime
