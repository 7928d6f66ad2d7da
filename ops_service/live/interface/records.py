"""What is on record. A page has up to `limit` entries with ids under `before`, newest first."""

from __future__ import annotations

from ops_service.store.incident_records import Alarm
from ops_service.store.order_records import ApprovalRecord, Isolation
from ops_service.store.records import AuditEntry, Command, CrewTask, PlanRecord
from ops_service.store.shift_records import LogbookEntry
from ops_service.store.store import Store


class Records:
    def __init__(self, store: Store) -> None:
        self._store = store

    def plan(self, plan_id: int) -> PlanRecord | None:
        return self._store.plans.get(plan_id)

    def commands(self, limit: int, before: int) -> list[Command]:
        return self._store.commands.latest(limit, before)

    def audit(self, limit: int, before: int) -> list[AuditEntry]:
        return self._store.audit.latest(limit, before)

    def alarms(self, limit: int, before: int) -> list[Alarm]:
        return self._store.alarms.latest(limit, before)

    def tasks(self, limit: int, before: int) -> list[CrewTask]:
        return self._store.tasks.latest(limit, before)

    def isolations(self, limit: int, before: int) -> list[Isolation]:
        return self._store.isolations.latest(limit, before)

    def approvals(self, limit: int, before: int) -> list[ApprovalRecord]:
        return self._store.approvals.latest(limit, before)

    def logbook(self, limit: int, before: int) -> list[LogbookEntry]:
        entries = self._store.logbook.latest(limit, before)
        return [each.model_copy(update={"summary": None}) for each in entries]

    def logbook_entry(self, number: int) -> LogbookEntry | None:
        return self._store.logbook.get(number)

    def store_megabytes(self) -> float:
        return self._store.megabytes()

    def outbox_lines(self) -> int:
        return len(self._store.outbox)
