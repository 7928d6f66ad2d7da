"""What the store keeps of isolations and approvals. Fields are only ever added."""

from __future__ import annotations

from datetime import datetime
from typing import Literal

from ops_service.planning.value import Value
from ops_service.store.records import Numbered

IsolationStage = Literal["ordered", "sent", "shut", "release_ordered", "release_sent", "released"]
ApprovalStage = Literal["given", "carried_out", "superseded", "expired", "failed"]


class IsolationStep(Value):
    at: datetime
    stage: IsolationStage
    by: str
    detail: str = ""


class Isolation(Numbered):
    """One valve's isolation, from the order to the verified release."""

    valve: str
    hold_id: int
    """The hold that ordered it. Lifting the valve's last such hold orders the release."""
    incident_id: int | None = None
    stage: IsolationStage = "ordered"
    steps: list[IsolationStep]
    latched: bool = False
    """Whether the PLC's latch may be set on the service's word, and so has to be cleared."""
    latch_delivered: bool = False
    """Whether a write of the latch is known to have gone through."""
    shut_by_crew: bool = False
    current: bool = True
    """False once it is released, or a new isolation of the valve has taken its place."""

    @property
    def is_in_force(self) -> bool:
        return self.stage in ("ordered", "sent", "shut")


class ApprovalRecord(Numbered):
    """A person's approval of a plan or of an incident's proposal, and what came of it."""

    at: datetime
    by: str
    why: str = ""
    plan_id: int | None = None
    incident_id: int | None = None
    proposal: int | None = None
    stage: ApprovalStage = "given"
    detail: str = ""
    ended: datetime | None = None
    """When it ceased to let anything go out."""

    @property
    def subject(self) -> str:
        if self.plan_id is not None:
            return f"plan {self.plan_id}"
        return f"proposal {self.proposal} of incident {self.incident_id}"
