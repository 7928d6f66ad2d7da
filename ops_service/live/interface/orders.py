"""What people and programs can tell the service. `by` and `why` go into the audit log."""

from __future__ import annotations

from datetime import datetime

from ops_service.live.publications import Publication
from ops_service.live.service import Service
from ops_service.planning.costs.price_series import PriceSeries
from ops_service.site.schema.service import Mode
from ops_service.store.incident_records import Alarm
from ops_service.store.records import Approval, Command, CrewTask, Hold, PlanRecord
from ops_service.store.shift_records import LogbookEntry


class Orders:
    def __init__(self, service: Service) -> None:
        self._service = service

    def set_mode(self, mode: Mode, by: str, why: str) -> None:
        self._service.orders.set_mode(mode, by, why)

    def request_plan(self, by: str, why: str) -> None:
        self._service.journal.audit(by, "plan_requested", "pumps", why)
        self._service.cycle.request("on request")

    def approve_plan(self, plan: PlanRecord, by: str, why: str, until: datetime | None) -> Approval:
        return self._service.orders.approve(plan, self._service.cycle.latest, by, why, until)

    def reject_plan(self, plan: PlanRecord, by: str, why: str) -> None:
        self._service.orders.reject(plan, by, why)

    async def command(self, hold: Hold) -> tuple[Command, bool]:
        """Writes the value at once. Also returns whether the device is now held there."""
        return await self._service.manual.command(hold)

    def add_hold(self, hold: Hold) -> Hold:
        return self._service.manual.hold(hold)

    def lift_hold(self, hold: Hold, by: str, why: str) -> None:
        self._service.orders.holds.lift(hold, by, why)
        self._service.cycle.request("a hold")

    async def add_prices(self, series: PriceSeries, by: str) -> None:
        await self._service.orders.prices.add(series, by)
        self._service.cycle.request("new prices")

    def set_supply(self, share: float | None, m3_per_day: float | None, by: str, why: str) -> None:
        self._service.live_state.supply.set(share, m3_per_day, by, why)
        self._service.orders.timetables.follow(self._service.live_state.supply.availability)
        self._service.cycle.request("the water available")

    def publish_timetable(
        self, number: int | None, at_once: bool, by: str, why: str
    ) -> Publication:
        published = self._service.orders.timetables.publish(number, at_once, by, why)
        self._service.cycle.request("a published timetable")
        return published

    def confirm_task(self, task_id: int, value: float | None, by: str, why: str) -> CrewTask:
        return self._service.crews.close(task_id, by, why, done=True, value=value)

    def cancel_task(self, task_id: int, by: str, why: str) -> CrewTask:
        return self._service.crews.close(task_id, by, why, done=False)

    def acknowledge_alarm(self, alarm_id: int, by: str, why: str) -> Alarm:
        return self._service.alarms.acknowledge(alarm_id, by, why)

    def shelve_alarm(
        self, alarm_id: int, minutes: float, by: str, why: str, by_person: bool
    ) -> Alarm:
        return self._service.alarms.shelve(alarm_id, minutes, by, why, by_person)

    def write_in_logbook(self, entry: LogbookEntry) -> LogbookEntry:
        store = self._service.store
        subject = f"to {entry.to}" if entry.to else "logbook"
        with store.transaction():
            entry = store.logbook.add(entry, entry.at)
            self._service.journal.audit(entry.by, f"shift_{entry.kind}", subject, entry.text)
        return entry
