"""What the orders and the plan ask of each device, before the field is looked at."""

from __future__ import annotations

from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.control.intents import Order, Owner
from ops_service.live.cycle.cycle import Cycle
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import SERVICE
from ops_service.live.safety_gate.guard import Request
from ops_service.live.safety_gate.setpoint_ranges import as_setpoint
from ops_service.planning.devices import Device
from ops_service.planning.plan import Plan
from ops_service.planning.ranks import affects_service, is_worse, severities
from ops_service.site.site import Site
from ops_service.store.records import Hold, PlanRecord
from simulator_twin.hydraulics.action_timetable import Timetable

SOON_S = 2 * 3600
"""Only a shortfall that begins within this time can hand the network back to its own rules."""


class OrderedValues:
    def __init__(self, site: Site, clock: Clock, orders: Orders, cycle: Cycle) -> None:
        self._site, self._clock, self._orders, self._cycle = site, clock, orders, cycle
        self._timetable: tuple[Plan, Timetable] | None = None

    @property
    def plan(self) -> PlanRecord | None:
        """The plan to follow: the approved one while its approval lasts, else the latest."""
        approved = self._orders.approved
        return approved[1] if approved else self._cycle.latest

    def plan_problem(self) -> str | None:
        record = self.plan
        if record is None or self._cycle.failure:
            return self._cycle.failure
        if record.id == self._orders.rejected:
            return f"plan {record.id} was rejected"
        return worse_than_own_rules(record.plan) if self._orders.mode == "automatic" else None

    def order(self, device: Device, at: datetime | None = None) -> Order | None:
        """Now, or at a later time. An isolation outranks an operator's hold, then come an
        incident's, a published timetable and the plan. None if none of them names the device.
        """
        holds, record = self._orders.holds, self.plan
        if device.kind == "valve" and (latch := holds.isolation(device.id, at)):
            request = Request(device, 0.0, latch.by, latch.reason)
            return Order("isolation", request, True, latch.incident_id)
        is_out = device.kind == "pump" and self._site.pump_keys(device.id).out_of_service
        if (hold := holds.on(device, at)) and not (is_out and hold.value):
            return order_of(hold)
        at = at or self._clock()
        value = self.planned(device, at)
        if published := self._published_order(device, at, value):
            return published
        if record is None or value is None:
            return None
        by = self._orders.approved[0].by if self._orders.approved else SERVICE
        request = Request(device, 0.0 if is_out else value, by, f"plan {record.id}", record.id)
        return Order("plan", request, is_out or self._is_held_by_site(device, at))

    def planned(self, device: Device, at: datetime) -> float | None:
        if (record := self.plan) is None:
            return None
        timetables = self._orders.timetables
        if record.plan.rotation and not timetables.is_short and timetables.is_inlet(device.id):
            return None  # the plan has outlived its shortage
        told = self._timetable_of(record).at(record.elapsed_s(at))
        if device.kind == "hydrant":
            return told.hydrants_lps.get(device.id)
        position = told.positions.get(device.id)
        if position is None or device.kind == "pump":
            return position
        return as_setpoint(self._site, device.id, position)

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
        return next(((at, v) for at, v in later if v is not None and v != present), None)

    def _published_order(self, device: Device, at: datetime, planned: float | None) -> Order | None:
        """It needs no plan, so that it binds when planning fails. While a zone is on, an inlet
        that also sets its pressure is the plan's.
        """
        timetables, pressure = self._orders.timetables, self._site.keys.pressure
        is_shut = timetables.wants_shut(device.id, at) if device.kind == "valve" else None
        if is_shut is None or timetables.published is None:
            return None
        if not is_shut and planned and pressure and device.id in pressure.valves:
            return None
        position = 0.0 if is_shut else self._site.network.open_position(device.id)
        by, why = timetables.published.by, f"timetable {timetables.published.number}"
        return Order(
            "timetable", Request(device, as_setpoint(self._site, device.id, position), by, why)
        )

    def _is_held_by_site(self, device: Device, at: datetime) -> bool:
        site = self._site
        holds = site.pump_keys(device.id).holds if device.kind == "pump" else ()
        return any(site.in_utc(hold.start) <= at < site.in_utc(hold.end) for hold in holds)

    def _timetable_of(self, record: PlanRecord) -> Timetable:
        if self._timetable is None or self._timetable[0] is not record.plan:
            actions = self._site.known(record.plan.actions)
            self._timetable = record.plan, Timetable(self._site.model, actions)
        return self._timetable[1]


def order_of(hold: Hold) -> Order:
    request = Request(hold.device, hold.value, hold.by, hold.reason, is_persons=hold.is_persons)
    owner: Owner = "operator" if hold.incident_id is None else "incident"
    outranks_safety = hold.is_persons or hold.leak_id is not None
    return Order(owner, request, outranks_safety, hold.incident_id, hold.start)


def worse_than_own_rules(plan: Plan) -> str | None:
    """A plan that breaks limits is still followed if it is the lesser evil.

    A shortfall that is hours away is left for the next plans to mend.
    """
    ours = [each for each in plan.shortfalls if affects_service(each)]
    soon = [each for each in ours if each.at_s - each.duration_s < SOON_S]
    if not soon or plan.own_rules is None:
        return None
    theirs = filter(affects_service, plan.own_rules.shortfalls)
    if not is_worse(severities(ours), severities(theirs)):
        return None
    return f"the network's own rules keep the limits better than the plan, in which {soon[0].text}"
