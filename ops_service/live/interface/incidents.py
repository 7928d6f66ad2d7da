"""What responders can ask and decide about an incident."""

from __future__ import annotations

from ops_service.live.incidents.closing import Closing
from ops_service.live.refusals import OrderConflict
from ops_service.live.service import Service
from ops_service.planning.incident_terms import Stage, Trigger
from ops_service.store.incident_records import Evidence, Incident

__all__ = ["Closing", "Incidents"]


class Incidents:
    def __init__(self, service: Service) -> None:
        self._intake, self._register = service.incidents, service.incidents.register

    def get(self, number: int) -> Incident:
        return self._register.get(number)

    def open(
        self,
        trigger: Trigger,
        subject: str,
        title: str,
        evidence: list[Evidence],
        by: str,
        leak_id: int | None,
    ) -> Incident:
        return self._intake.open(trigger, subject, title, evidence, by, leak_id)

    def move(self, number: int, stage: Stage, by: str, why: str, reopen: bool) -> Incident:
        return self._intake.move(number, stage, by, why, reopen)

    def closing(self, number: int) -> Closing:
        return self._intake.closing(number)

    def add_evidence(self, number: int, evidence: Evidence) -> Incident:
        return self._intake.add_evidence(number, evidence)

    def add_note(self, number: int, by: str, text: str) -> Incident:
        return self._register.change(self._register.get_open(number).id, by, f"Note: {text}")

    def request_proposal(self, number: int, by: str, why: str) -> Incident:
        if self._register.get_open(number).trigger != "contamination":
            raise OrderConflict("only a contamination has proposals; ask for a plan instead")
        text = f"Asked for a new proposal: {why}".rstrip(": ")
        incident = self._register.change(number, by, text)
        self._intake.responder.asked_for.add(number)
        return incident

    def approve_proposal(self, number: int, proposal: int, by: str, why: str) -> Incident:
        return self._intake.responder.approve(number, proposal, by, why)

    def settle_step(self, number: int, place: int, by: str, why: str, done: bool) -> Incident:
        """`place` counts the playbook's steps from 0."""
        self._intake.steps.settle(number, place, by, why, done=done)
        return self.get(number)
