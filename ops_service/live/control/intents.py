"""What each device should be doing, and the facts that the guard will want about it."""

from __future__ import annotations

from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.control.guard import Facts, Request, tolerance
from ops_service.live.control.setpoint_ranges import allowed, as_setpoint
from ops_service.live.cycle.cycle import Cycle
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import SERVICE
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.devices import Device
from ops_service.planning.margins import is_felt, severity
from ops_service.planning.plan import Plan
from ops_service.site.site import Site
from ops_service.store.records import PlanRecord
from simulator_twin.timetable import Timetable

SOON_S = 2 * 3600


class Wishes:
    def __init__(
        self, site: Site, clock: Clock, live_state: LiveState, orders: Orders, cycle: Cycle
    ) -> None:
        self._site, self._clock = site, clock
        self._live_state, self._orders, self._cycle = live_state, orders, cycle
        self._timetable: tuple[PlanRecord, Timetable] | None = None

    @property
    def plan(self) -> PlanRecord | None:
        """The plan to follow: the approved one while its approval lasts, else the latest."""
        approved = self._orders.approved
        return approved[1] if approved else self._cycle.latest

    def request(self, device: Device, at: datetime | None = None) -> Request | None:
        """Safety and isolations outrank a person's hold, then an incident's, then the plan.

        None for a latch that nobody has said anything about.
        """
        at, record, holds = at or self._clock(), self.plan, self._orders.holds
        unavailable = self._live_state.unavailable(device.id) if device.kind == "pump" else None
        if device.kind == "valve" and (latch := holds.isolation(device.id, at)):
            return Request(device, 0.0, latch.by, latch.reason)
        if hold := holds.on(device, at):
            return Request(
                device, 0.0 if unavailable else hold.value, hold.by, unavailable or hold.reason
            )
        if device.kind == "isolation":
            return None
        if record is None:
            return Request(device, 0.0, SERVICE, "no plan", plan_id=0)
        value = 0.0 if unavailable else self.planned(device, at)
        by = self._orders.approved[0].by if self._orders.approved else SERVICE
        return Request(device, value, by, unavailable or f"plan {record.id}", record.id)

    def planned(self, device: Device, at: datetime) -> float:
        """A valve of which the plan says nothing is as the network file has it."""
        network, position = self._site.network, None
        if device.kind in ("pump", "valve") and (record := self.plan):
            position = self._timetable_of(record).at(record.elapsed_s(at)).positions.get(device.id)
        if device.kind != "valve":
            return position or 0.0
        first = float(network.initial_positions[network.links[device.id]])
        return as_setpoint(self._site, device.id, first if position is None else position)

    def next_change(self, device: Device) -> tuple[datetime, float] | None:
        """By the plan."""
        now, record = self._clock(), self.plan
        if record is None or device.id not in self._timetable_of(record).settings[-1].positions:
            return None
        present = self.planned(device, now)
        coming = (
            record.start + timedelta(seconds=s) for s in self._timetable_of(record).times_s[1:]
        )
        later = ((at, self.planned(device, at)) for at in coming if at > now)
        return next((each for each in later if each[1] != present), None)

    def facts(self, request: Request) -> Facts:
        now, record, live_state, device = self._clock(), self.plan, self._live_state, request.device
        approved = self._orders.approved is not None and now < self._orders.approved[0].expires
        problem = self._cycle.failure
        if record is not None and not problem and self._orders.mode == "automatic":
            problem = worse_than_own_rules(record.plan)
        if record is not None and record.id == self._orders.rejected:
            problem = f"plan {record.id} was rejected"
        is_pump, latch = device.kind == "pump", None
        if is_pump:
            approved &= record is not None and record.plan.speed_at(device.id, 0) is not None
        elif device.kind != "hydrant":
            latch = self._orders.holds.isolation(device.id, now)
        return Facts(
            mode=self._orders.mode,
            rules=live_state.pump_rules(device.id, now) if is_pump else allowed(self._site, device),
            value=live_state.value(device) or 0.0,
            unwritable=self._site.wiring.why_not_writable(device),
            # What an isolation shuts is shut, however little is known of the network.
            data_problem=None
            if latch or device.kind == "isolation"
            else live_state.problem_for(device),
            unavailable=live_state.unavailable(device.id) if is_pump else None,
            isolated=f"valve {device.id} is isolated; lift hold {latch.id} first"
            if latch
            else None,
            plan_age_s=record.elapsed_s(now) if record else 0.0,
            plan_problem=problem,
            approved=approved,
        )

    def shows(self, device: Device, value: float) -> bool:
        """Whether the field reads this value back."""
        actual, tag = self._live_state.telemetry.shown(device), self._site.wiring.feedback(device)
        if actual is None or tag is None:
            return False
        if device.kind == "isolation":  # a valve that is let go may have other reasons to be shut
            own = self.request(Device("valve", device.id))
            return actual == 0 if value else actual > 0 or not (own and own.value)
        if tag.measure == "status" or not value:
            return (actual > 0) == (value > 0)
        return abs(actual - value) <= tolerance(allowed(self._site, device))

    def _timetable_of(self, record: PlanRecord) -> Timetable:
        if self._timetable is None or self._timetable[0] is not record:
            self._timetable = (
                record,
                Timetable(self._site.model, self._site.known(record.plan.actions)),
            )
        return self._timetable[1]


def worse_than_own_rules(plan: Plan) -> str | None:
    """A plan that breaks limits is still followed if it is the lesser evil.

    A shortfall that is hours away is left for the next plans to mend.
    """
    ours = [each for each in plan.shortfalls if is_felt(each)]
    soon = [each for each in ours if each.at_s - each.duration_s < SOON_S]
    if not soon or plan.own_rules is None:
        return None
    if severity(ours) <= severity([each for each in plan.own_rules.shortfalls if is_felt(each)]):
        return None
    return f"the network's own rules keep the limits better than the plan, in which {soon[0].text}"
