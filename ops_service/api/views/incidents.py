"""Incidents in short, for lists. A page of them is made in the worker for queries."""

from __future__ import annotations

from datetime import datetime

from pydantic_core import to_json

from ops_service.planning.incident_terms import Stage, Trigger
from ops_service.planning.value import Value
from ops_service.store.incident_records import Incident
from ops_service.store.store import Store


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
        return cls(**fields, awaits_approval=waits and not incident.closed)


def summaries_json(store: Store, limit: int, before: int) -> bytes:
    return to_json([IncidentSummary.of(each) for each in store.incidents.latest(limit, before)])
