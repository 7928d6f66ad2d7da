"""Tasks for people in the field. What a task does counts only once a person has confirmed it."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.control.guard import Request, Span
from ops_service.live.control.intents import Wishes
from ops_service.live.control.setpoint_ranges import allowed, as_setpoint
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.refusals import NotFound, OrderConflict, OrderError
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.devices import Device
from ops_service.site.site import Site
from ops_service.store.records import CrewTask, PlanRecord

MAX_OPEN = 2000


class Crews:
    def __init__(
        self,
        site: Site,
        clock: Clock,
        journal: Journal,
        live_state: LiveState,
        orders: Orders,
        wishes: Wishes,
    ) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self._live_state, self._orders, self._wishes = live_state, orders, wishes
        self._ledger = journal.store.tasks
        self.open = {task.id: task for task in self._ledger.where("state", "open")}
        self._declined: dict[Device, float] = {}
        self._inlets = {inlet for zone in site.model.supply_zones.values() for inlet in zone.inlets}
        self._proposed_by: PlanRecord | None = wishes.plan
        self.on_done: list[Callable[[CrewTask], object]] = []

    @property
    def has_proposals(self) -> bool:
        return any(task.source == "pressure" for task in self.open.values())

    def tick(self) -> None:
        """Keeps one open task for each hand-operated device that is not as it should soon be."""
        standing = {task.device: task for task in self.open.values() if task.source == "schedule"}
        for device in self._site.wiring.devices:
            wish, task = self._wish(device), standing.get(device)
            if wish is None or wish[0].value != self._declined.get(device):
                self._declined.pop(device, None)
            if task and (wish is None or wish[0].value != task.value):
                self.close(task.id, SERVICE, "it is no longer wanted", done=False)
                task = None
            if wish and not task and device not in self._declined:
                request, due = wish
                hold = (
                    self._orders.holds.isolation(device.id, due) if device.kind == "valve" else None
                )
                hold = hold or self._orders.holds.on(device, due)
                self._ask(request, due, "schedule", hold.incident_id if hold else None)
        record = self._wishes.plan
        if record is not self._proposed_by and record and record.plan.pressure:
            for each in () if self.has_proposals else record.plan.pressure.for_crews:
                value = as_setpoint(self._site, each.valve, each.value or 1e-9)
                why = f"plan {record.id} finds it better for {record.plan.pressure.objective}"
                self._ask(
                    Request(Device("valve", each.valve), value, SERVICE, why),
                    None,
                    "pressure",
                    None,
                )
        self._proposed_by = record

    def add(self, task: CrewTask) -> CrewTask:
        if len(self.open) >= MAX_OPEN:
            raise OrderConflict(f"{MAX_OPEN} tasks are open, which is the limit; close some")
        with self._journal.store.transaction():
            task = self._ledger.add(task, task.at)
            self._journal.audit(SERVICE, "task", f"task {task.id}", task.text)
        self.open[task.id] = task
        return task

    def close(
        self, number: int, by: str, note: str, *, done: bool, value: float | None = None
    ) -> CrewTask:
        """`value` is what the device was really set to, where that differs from the task's."""
        task = self.open.get(number) or self._ledger.get(number)
        if task is None:
            raise NotFound(f"there is no task {number}")
        if task.state != "open":
            raise OrderConflict(f"task {number} is {task.state} already")
        device, now = task.device, self._clock()
        if device is not None and device not in self._site.wiring.devices:
            device = None
        if value is not None and (device is None or not 0 <= value <= 2 * self._span(device).most):
            raise OrderError(f"task {number} cannot have ended at a setting of {value:g}")
        update = {"state": "done" if done else "cancelled", "closed_by": by, "closed_at": now}
        task = task.model_copy(
            update={**update, "note": note, "value": task.value if value is None else value}
        )
        with self._journal.store.transaction():
            self._ledger.update(task)
            if done and device and task.value is not None:
                self._live_state.telemetry.set_by_hand(device, task.value)
            detail = f"{task.text}: {note}".rstrip(": ")
            self._journal.audit(by, f"task_{task.state}", f"task {number}", detail)
        asked = self.open.pop(number).value
        if device and asked is not None and by != SERVICE:
            self._declined[device] = asked  # done otherwise or not at all, it is not asked again
        for call in self.on_done if done else ():
            call(task)
        return task

    def _span(self, device: Device) -> Span:
        span = allowed(self._site, device)
        assert isinstance(span, Span)
        return span

    def _wish(self, device: Device) -> tuple[Request, datetime] | None:
        if device.kind in ("pump", "isolation"):
            return None
        wiring, now, holds = self._site.wiring, self._clock(), self._orders.holds
        soon = now + timedelta(minutes=self._site.keys.dispatch.crew_notice_minutes)
        request, by_hand = self._wishes.request(device, soon), self._live_state.telemetry.by_hand
        assert request is not None
        latch = Device("isolation", device.id)
        hold = holds.on(latch, soon) if device.kind == "valve" else None
        if hold and (wiring.why_not_writable(latch) or self._orders.mode == "advisory"):
            # Without a latch the PLC would reopen the valve as soon as the heartbeat stopped.
            if hold.value and by_hand.get(device) != 0:
                return request, max(hold.start, now)
        elif hold and hold.value:
            return None
        if hold and not hold.value and by_hand.get(device) == 0:
            value = request.value if request.plan_id != 0 else self._wishes.planned(device, soon)
            return (Request(device, value, hold.by, hold.reason), now) if value else None

        actual = self._live_state.value(device)
        is_scheduled = device.kind == "hydrant" or device.id in self._inlets
        if not wiring.is_by_hand(device) or actual is None or request.plan_id == 0:
            return None
        if request.plan_id is not None:
            is_allowed = self._orders.mode != "approve" or self._orders.approved
            if not (is_scheduled and is_allowed) or bool(actual) == bool(request.value):
                return None
        elif abs(actual - request.value) <= self._span(device).tolerance:
            return None
        minutes = range(int(self._site.keys.dispatch.crew_notice_minutes) + 2)
        moments = (now.replace(second=0, microsecond=0) + timedelta(minutes=m) for m in minutes)
        asked = ((at, self._wishes.request(device, at)) for at in moments)
        return request, next((at for at, r in asked if r and r.value == request.value), soon)

    def _ask(
        self, request: Request, due: datetime | None, source: str, incident_id: int | None
    ) -> None:
        device, value = request.device, request.value
        does = (
            f"Set {device} to {value:.3g} {self._span(device).unit}" if value else f"Shut {device}"
        )
        self.add(
            CrewTask(
                at=self._clock(), due=due, text=f"{does} ({request.why})", source=source,
                kind=device.kind, target=device.id, value=value, incident_id=incident_id,
            )
        )  # fmt: skip
