"""The present state of the network and of the service, as the API shows it."""

from __future__ import annotations

from datetime import datetime

from ops_service.live.control.device_states import Phase
from ops_service.live.control.intents import Owner
from ops_service.live.publications import Change, Edition, Publication
from ops_service.live.sensing.supply import Availability
from ops_service.planning.devices import DeviceKind
from ops_service.planning.incident_terms import Stage, Trigger
from ops_service.planning.value import Value
from ops_service.site.schema.service import Mode
from ops_service.store.incident_records import Alarm, Incident
from ops_service.store.order_records import IsolationStage
from ops_service.store.records import Approval, CrewTask, Hold


class IncidentSummary(Value):
    id: int
    trigger: Trigger
    title: str
    stage: Stage
    opened: datetime
    closed: datetime | None
    drill: bool
    revision: int
    awaits_approval: bool
    opened_by: str = ""

    @classmethod
    def of(cls, incident: Incident) -> IncidentSummary:
        proposal = incident.proposal
        waits = bool(
            proposal and proposal.actions and not (proposal.approved_by or proposal.dispatched)
        )
        if incident.trigger != "contamination":
            waits = any(
                s.state == "active" and s.do in ("approve", "dispatch") for s in incident.steps
            )
        fields = incident.model_dump(include=set(cls.model_fields))
        by = incident.timeline[0].by if incident.timeline else ""
        return cls(**fields, awaits_approval=waits and not incident.closed, opened_by=by)


class TankState(Value):
    id: str
    level_m: float | None
    """The twin's estimate. The measurement is under `tags`."""
    spread_m: float | None
    """One standard deviation."""
    measured: bool
    """False while the model stands in for a sensor."""
    planned_m: float | None
    low_m: float
    high_m: float


class Steered(Value):
    setpoint: float | None
    """None while it is left to its own rules."""
    why_local: str | None
    control: Phase = "own_rules"
    owner: Owner | None = None
    """Whose setpoint it is."""
    waits_for: str | None = None
    """Why it has yet to be given the value that is wanted."""
    why_override: str | None = None
    """Why safety owns the setpoint."""


class PumpState(Steered):
    id: str
    speed: float | None
    measured: bool
    flow_lps: float | None
    """Estimated, as is the power."""
    power_kw: float | None
    planned_speed: float | None
    next_speed: float | None
    next_at: datetime | None
    starts_today: int


class DeviceState(Steered):
    """A valve or a hydrant. Values are in `unit`, and 0 is shut."""

    kind: DeviceKind
    id: str
    unit: str
    least: float
    most: float
    value: float | None
    measured: bool
    by_hand: bool
    """A crew sets it."""
    has_latch: bool = False
    """It is isolated and released from here all the same."""
    isolated: bool
    """True once a read-back or a crew has shown that it is shut, unless it reads as open."""
    isolation: IsolationStage | None = None
    next_value: float | None
    next_at: datetime | None


class ZoneState(Value):
    id: str
    demand_lps: float
    spread_lps: float


class TagState(Value):
    name: str
    value: float | None
    unit: str
    at: datetime | None
    problem: str | None
    residual: float | None
    """The last reading less what the twin foresaw."""
    is_late: bool = False
    """Its link is down or its next reading is overdue. It is acted on until it has a problem."""


class ConnectorState(Value):
    name: str
    connected: bool
    problem: str | None


class State(Value):
    site: str
    timezone: str
    at: datetime
    mode: Mode
    problems: list[str]
    """Everything that keeps the service from planning, dispatching or exporting."""
    alarms: list[Alarm]
    incidents: list[IncidentSummary]
    """The open ones."""
    planning: bool
    responding: bool
    """A contamination is being located or answered."""
    plan_id: int | None
    followed_plan_id: int | None
    """The approved plan while its approval lasts, else the latest."""
    rejected_plan_id: int | None
    approval: Approval | None
    holds: list[Hold]
    twin_accuracy: float | None
    tanks: list[TankState]
    pumps: list[PumpState]
    devices: list[DeviceState]
    availability: Availability | None
    tasks: list[CrewTask]
    """The open ones."""
    zones: list[ZoneState]
    tags: list[TagState]
    """All of them or, past 300, the first of those that the twin uses. /tags has the rest."""
    tag_count: int
    tags_with_problems: int
    tags_late: int = 0
    """Besides those."""
    connectors: list[ConnectorState]


class TimetablesState(Value):
    published: Publication | None
    draft: Edition | None
    """Once a timetable is published, there is one only while a change is advised."""
    is_draft_followed: bool
    changes_with_notice: list[Change]
    changes_at_once: list[Change]
    """What publishing the draft would change, in each way."""
