"""Tasks for people in the field. What a task does counts only once a person has confirmed it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.control.dispatch import Dispatcher
from ops_service.live.control.intents import Order
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.refusals import NotFound, OrderConflict, OrderError
from ops_service.live.safety_gate.guard import Span
from ops_service.live.safety_gate.setpoint_ranges import allowed, as_setpoint, normal_setpoint
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.devices import Device
from ops_service.site.site import Site
from ops_service.store.order_records import Isolation
from ops_service.store.records import CrewTask

MAX_OPEN = 2000
SCHEDULED = ("plan", "timetable")
"""The owners of orders that are not holds."""


@dataclass(frozen=True)
class Errand:
    """What a crew should do to a device."""

    value: float
    why: str
    due: datetime | None
    incident_id: int | None = None
    plan_id: int | None = None
    isolation_id: int | None = None


class Crews:
    def __init__(
        self,
        site: Site,
        clock: Clock,
        journal: Journal,
        live_state: LiveState,
        orders: Orders,
        dispatcher: Dispatcher,
    ) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self._live_state, self._orders = live_state, orders
        self._values, self._latches = dispatcher.values, dispatcher.latches
        self._ledger = journal.store.tasks
        self.reload()
        self._declined: dict[Device, float] = {}
        self._shut_early: dict[str, str] = {}
        """By valve: who has shut it for an isolation that had not yet begun."""
        self._before_hold: dict[str, float] = journal.store.setting("before_hold") or {}
        """By valve: where it stood until a crew set it for a hold."""
        self._inlets = {inlet for zone in site.model.supply_zones.values() for inlet in zone.inlets}
        self._proposed_by = self._values.plan.id if self._values.plan else None
        self.on_done: list[Callable[[CrewTask], object]] = []

    def reload(self) -> None:
        self.open = {task.id: task for task in self._ledger.where("state", "open")}

    @property
    def has_proposals(self) -> bool:
        return any(task.source == "pressure" for task in self.open.values())

    def tick(self) -> None:
        """Keeps one open task for each device that only a crew can bring to what is wanted."""
        for each in list(self.open.values()):
            if each.plan_id and each.plan_id == self._orders.rejected:
                self.close(each.id, SERVICE, f"plan {each.plan_id} was rejected", done=False)
        standing = {task.device: task for task in self.open.values() if task.source == "schedule"}
        isolated = (Device("valve", name) for name in self._orders.isolations.current)
        for device in dict.fromkeys([*self._site.wiring.devices, *isolated, *standing]):
            if device is None or device.kind in ("pump", "isolation"):
                continue
            errand, task = self._errand(device), standing.get(device)
            if errand is None or errand.isolation_id or errand.value != self._declined.get(device):
                self._declined.pop(device, None)
            if task and errand and task.value == errand.value:
                self._relink(task, errand)
                continue
            if task:
                self.close(task.id, SERVICE, "it is no longer wanted", done=False)
            if errand and device not in self._declined:
                self._ask(device, errand, "schedule")
        self._propose_settings()

    def add(self, task: CrewTask) -> CrewTask:
        if len(self.open) >= MAX_OPEN and task.source != "schedule":  # those are one to a device
            raise OrderConflict(f"{MAX_OPEN} tasks are open, which is the limit; close some")
        with self._journal.store.transaction():
            task = self._ledger.add(task, task.at)
            self._journal.audit(SERVICE, "task", f"task {task.id}", task.text)
        self.open[task.id] = task
        return task

    def reword(self, task: CrewTask, text: str) -> None:
        if text != task.text:
            with self._journal.store.transaction():
                self._ledger.update(task := task.model_copy(update={"text": text}))
                self._journal.audit(SERVICE, "task", f"task {task.id}", text)
            self.open[task.id] = task

    def close(
        self, number: int, by: str, note: str, *, done: bool, value: float | None = None
    ) -> CrewTask:
        """`value` is what the device was really set to, where that differs from the task's."""
        task = self.open.get(number) or self._ledger.get(number)
        if task is None:
            raise NotFound(f"there is no task {number}")
        if task.state != "open":
            raise OrderConflict(f"task {number} is {task.state} already")
        if task.isolation_id and not done and by != SERVICE:
            raise OrderConflict(
                f"task {number} belongs to the isolation of valve {task.target}; "
                "confirm it, or lift or renew that isolation"
            )
        if task.work == "reopen" and task.pipe and not done and by != SERVICE:
            raise OrderConflict(f"task {number} stands until pipe {task.pipe} is open again")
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
                self._note_hold(device, task)
                self._live_state.telemetry.set_by_hand(device, task.value)
            detail = f"{task.text}: {note}".rstrip(": ")
            self._journal.audit(by, f"task_{task.state}", f"task {number}", detail)
        asked = self.open.pop(number).value
        if done and task.kind == "valve" and task.target and task.value is not None:
            if task.isolation_id:
                self._latches.take_crews_word(task.target, task.value, by)
            elif not task.value:
                self._shut_early[task.target] = by
        if device and asked is not None and by != SERVICE and not task.isolation_id:
            self._declined[device] = asked  # done otherwise or not at all, it is not asked again
        for call in self.on_done if done else ():
            call(task)
        return task

    def _span(self, device: Device) -> Span:
        span = allowed(self._site, device)
        assert isinstance(span, Span)
        return span

    def _soon(self) -> datetime:
        return self._clock() + timedelta(minutes=self._site.keys.dispatch.crew_notice_minutes)

    def _errand(self, device: Device) -> Errand | None:
        record = self._orders.isolations.of(device.id) if device.kind == "valve" else None
        if record and record.is_in_force and (by := self._shut_early.pop(device.id, None)):
            self._latches.take_crews_word(device.id, 0.0, by)
        if record:
            return self._for_isolation(device, record)
        if device not in self._site.wiring.devices:
            return None
        order = self._values.order(device, self._soon())
        if not (order and order.owner == "isolation"):
            self._shut_early.pop(device.id, None)
        if order and order.owner not in SCHEDULED:
            return self._for_hold(device, order)
        return self._after_hold(device, order) or self._for_plan(device, order)

    def _for_isolation(self, device: Device, record: Isolation) -> Errand | None:
        if (why := self._latches.crew_needed.get(device.id)) is None:
            return None
        value, does = 0.0, record.steps[0].detail
        if not record.is_in_force:
            order, does = self._values.order(device), "its isolation is lifted"
            does += ", so clear its latch" * record.latched
            if device in self._site.wiring.devices:
                value = order.request.value if order else normal_setpoint(self._site, device)
        return Errand(value, f"{does}; {why}", self._clock(), record.incident_id, None, record.id)

    def _for_hold(self, device: Device, order: Order) -> Errand | None:
        request, wiring = order.request, self._site.wiring
        if order.owner == "isolation":  # it is yet to begin
            is_needed = self._latches.refusal(device.id) and device.id not in self._shut_early
        else:
            is_remote = self._orders.mode != "advisory" and not wiring.why_not_writable(device)
            is_needed = not is_remote and self._differs(device, request.value)
        if not is_needed:
            return None
        return Errand(
            request.value, request.why, self._due(device, request.value), order.incident_id
        )

    def _after_hold(self, device: Device, order: Order | None) -> Errand | None:
        """What a crew has set for a hold stays so until one goes back."""
        by_hand = self._live_state.telemetry.by_hand.get(device)
        if device.kind == "hydrant":
            value = 0.0 if by_hand and not (order and order.request.value) else None
        else:
            value = self._before_hold.get(device.id)
        if value is None or not self._differs(device, value):
            return None
        return Errand(value, "its hold is over", self._due(device, None))

    def _for_plan(self, device: Device, order: Order | None) -> Errand | None:
        """Only a zone's inlets are worked by hand to a timetable."""
        record, orders, actual = self._values.plan, self._orders, self._live_state.value(device)
        is_inlet = device.kind == "valve" and device.id in self._inlets
        if not (is_inlet and self._site.wiring.is_by_hand(device)):
            return None
        is_unapproved = orders.mode == "approve" and not orders.approved
        if order and order.owner == "timetable":
            why, plan_id = order.request.why, None
        elif actual == 0 and not orders.timetables.is_short:  # that needs no plan and no approval
            why, plan_id = "there is no shortage", None
        elif record is None or record.id == orders.rejected or is_unapproved:
            return None
        else:
            why, plan_id = f"plan {record.id}", record.id
        value = order.request.value if order else normal_setpoint(self._site, device)
        if actual is None or bool(actual) == bool(value):
            return None
        return Errand(value, why, self._due(device, value if order else None), plan_id=plan_id)

    def _differs(self, device: Device, value: float) -> bool:
        actual = self._live_state.value(device)
        if actual is None:
            return False
        return bool(actual) != bool(value) or abs(actual - value) > self._span(device).tolerance

    def _due(self, device: Device, value: float | None) -> datetime:
        """The first minute in which that is ordered; with None, in which no hold is."""
        now = self._clock()
        for minute in range(int(self._site.keys.dispatch.crew_notice_minutes) + 2):
            at = now.replace(second=0, microsecond=0) + timedelta(minutes=minute)
            order = self._values.order(device, at)
            is_free = order is None or order.owner in SCHEDULED
            if is_free if value is None else order and order.request.value == value:
                return at
        return self._soon()

    def _note_hold(self, device: Device, task: CrewTask) -> None:
        """Within the transaction that closes the task."""
        order, before = self._values.order(device, self._soon()), dict(self._before_hold)
        if device.kind != "valve":
            return
        if order is None or order.owner in SCHEDULED or task.source != "schedule":
            before.pop(device.id, None)
        elif not task.isolation_id:
            was = self._live_state.telemetry.by_hand.get(
                device, normal_setpoint(self._site, device)
            )
            before.setdefault(device.id, was)
        self._journal.store.put_setting("before_hold", before)
        self._before_hold = before

    def _relink(self, task: CrewTask, errand: Errand) -> None:
        """A task that is still wanted belongs to whatever wants it now."""
        links = {"plan_id": errand.plan_id, "isolation_id": errand.isolation_id}
        if (task.plan_id, task.isolation_id) != tuple(links.values()):
            with self._journal.store.transaction():
                self._ledger.update(task := task.model_copy(update=links))
            self.open[task.id] = task

    def _propose_settings(self) -> None:
        record = self._values.plan
        if record is None or record.id == self._proposed_by:
            return
        if record.plan.pressure and not self.has_proposals and record.id != self._orders.rejected:
            why = f"plan {record.id} finds it better for {record.plan.pressure.objective}"
            for each in record.plan.pressure.for_crews[: MAX_OPEN - len(self.open)]:
                value = as_setpoint(self._site, each.valve, each.value or 1e-9)
                errand = Errand(value, why, None, plan_id=record.id)
                self._ask(Device("valve", each.valve), errand, "pressure")
        self._proposed_by = record.id

    def _ask(self, device: Device, errand: Errand, source: str) -> None:
        value = errand.value
        does = (
            f"Set {device} to {value:.3g} {self._span(device).unit}" if value else f"Shut {device}"
        )
        self.add(
            CrewTask(
                at=self._clock(), due=errand.due, text=f"{does} ({errand.why})", source=source,
                kind=device.kind, target=device.id, value=value, incident_id=errand.incident_id,
                plan_id=errand.plan_id, isolation_id=errand.isolation_id,
            )
        )  # fmt: skip
