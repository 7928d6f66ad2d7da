"""What the store keeps of incidents, alarms and notices. Fields are only ever added."""

from __future__ import annotations

from datetime import datetime
from typing import Any, Literal

from ops_service.planning.figures import ResponseFigures, ResponseOutcome
from ops_service.planning.incident_terms import AlarmKind, Priority, Stage, StepKind, Trigger
from ops_service.planning.plan import Margin
from ops_service.planning.response.assessment import Assessment
from ops_service.planning.value import Value
from ops_service.store.records import Aimed, Numbered
from simulator_twin.network.model import Action
from simulator_twin.quality.past_flows import PastState


class MomentRecord(Numbered):
    moment: PastState


class Entry(Value):
    at: datetime
    by: str
    text: str


class Evidence(Value):
    kind: Literal["sensor", "sample", "complaint"]
    node: str
    at: datetime
    """When a sensor's signals began to depart, a sample was taken or a complaint was made."""
    positive: bool = True
    until: datetime | None = None
    """When a sensor's returned."""
    mg_per_l: float | None = None
    by: str
    text: str = ""


class TimedValue(Aimed):
    minutes: float


class Step(Value):
    do: StepKind
    text: str
    stage: Stage = "possible"
    wait: bool = True
    unless_cleared: bool = False
    minutes: float | None = None
    webhook: str | None = None
    actions: list[TimedValue] = []
    state: Literal["pending", "active", "done", "skipped", "failed"] = "pending"
    started: datetime | None = None
    ended: datetime | None = None
    by: str | None = None
    detail: str = ""
    waits_for: list[int] = []
    """The ids of its tasks or notices, or of the plan that a new one must follow."""
    task_id: int | None = None
    """Of the task to pass on a notice that could not be sent."""


class Changes(Value):
    """How a proposal differs from what was left of the one before. Times count as its own do."""

    replaces: int
    added: list[Action]
    dropped: list[Action]
    retimed: list[Action]
    before: ResponseOutcome
    """What that one would achieve, by the same evidence."""


class Operation(Value):
    at: datetime
    """When it was due, which is never before its proposal went out."""
    action: Action
    proposal: int
    by: str


class Proposal(Value):
    """A response. Its times count from `at`."""

    number: int
    at: datetime
    horizon_s: int
    actions: list[Action]
    figures: ResponseFigures
    shortfalls: list[Margin]
    seconds: float
    """That locating and planning took."""
    approved_by: str | None = None
    dispatched: bool = False
    dispatched_at: datetime | None = None
    checked_at: datetime | None = None
    """When it was last found to be about the best, and its figures were renewed."""
    changes: Changes | None = None

    @property
    def as_of(self) -> datetime:
        return self.checked_at or self.at


class Incident(Numbered):
    trigger: Trigger
    subject: str
    title: str
    playbook: str | None
    opened: datetime
    stage: Stage = "possible"
    closed: datetime | None = None
    drill: bool = False
    revision: int = 0
    """Rises with every change."""
    cleared: bool = False
    """Whether the alarm that opened it has gone."""
    timeline: list[Entry] = []
    steps: list[Step] = []
    evidence: list[Evidence] = []
    assessment: Assessment | None = None
    assessed_evidence: list[Evidence] | None = None
    proposal: Proposal | None = None
    proposals_made: int = 0
    approved: Proposal | None = None
    """Approved and waiting for the playbook's dispatch step. No newer proposal displaces it."""
    carried_out: Proposal | None = None
    """The last one dispatched."""
    operations: list[datetime] = []
    """When each dispatched operation was or is due."""
    problem: str | None = None
    """Why there is no proposal, or none newer."""
    leak_id: int | None = None
    """Of a burst."""
    ordered: list[Operation] = []
    left_standing: list[str] = []
    """What was unfinished when it was closed."""


class Alarm(Numbered):
    kind: AlarmKind
    subject: str
    priority: Priority
    text: str
    advice: str
    since: datetime
    size_lps: float | None = None
    predicted_at: datetime | None = None
    cleared: datetime | None = None
    acknowledged: datetime | None = None
    acknowledged_by: str | None = None
    shelved_until: datetime | None = None
    shelved_by: str | None = None
    shelved_why: str = ""
    node: str | None = None
    link: str | None = None
    zone: str | None = None
    """Where it is, as far as it has a place."""
    incident_id: int | None = None
    current: bool = True
    """False once it is history: cleared, acknowledged and not shelved."""


class Notice(Numbered):
    webhook: str
    body: dict[str, Any]
    state: Literal["waiting", "sent", "failed"] = "waiting"
    attempts: int = 0
    problem: str | None = None
