"""The record of each approval: given, then carried out, or visibly not."""

from __future__ import annotations

from ops_service.live.clock import Clock
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.store.order_records import ApprovalRecord, ApprovalStage


class Approvals:
    def __init__(self, clock: Clock, journal: Journal) -> None:
        self._clock, self._journal, self._ledger = clock, journal, journal.store.approvals
        self._open = {each.incident_id: each for each in self._ledger.where("ended", None)}
        """By incident, and under None for a plan: each has one at a time."""

    def give(self, record: ApprovalRecord) -> ApprovalRecord:
        self.end(record.incident_id, "superseded", f"{record.subject} is approved instead")
        with self._journal.store.transaction():
            record = self._ledger.add(record, record.at)
        self._open[record.incident_id] = record
        return record

    def note_followed(self, plan_id: int) -> None:
        """A device is following the plan, which goes on until the approval ends."""
        record = self._open.get(None)
        if record and record.plan_id == plan_id and record.stage == "given":
            with self._journal.store.transaction():
                self._ledger.update(record := record.model_copy(update={"stage": "carried_out"}))
            self._open[None] = record

    def end(self, incident_id: int | None, stage: ApprovalStage, detail: str) -> None:
        """One that has been carried out stays so."""
        if (record := self._open.get(incident_id)) is None:
            return
        final = stage if record.stage == "given" else record.stage
        update = {"stage": final, "detail": detail, "ended": self._clock()}
        with self._journal.store.transaction():
            self._ledger.update(record.model_copy(update=update))
            self._journal.audit(SERVICE, f"approval_{stage}", record.subject, detail)
        del self._open[incident_id]
