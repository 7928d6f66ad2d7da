"""One intent for each device: the value that it should have and whose it is, or why it has none.

Dispatch, the planner, the crews and the API all go by these. `resolve` is a pure function.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

from ops_service.live.control.device_states import Control, Seen
from ops_service.live.control.tank_protection import Shortage
from ops_service.live.records.journal import SERVICE
from ops_service.live.safety_gate import guard
from ops_service.live.safety_gate.guard import Facts, Refusal, Request
from ops_service.planning.devices import Device, LeftOut
from ops_service.site.schema.service import Dispatch

Owner = Literal["safety", "isolation", "operator", "incident", "timetable", "plan"]


@dataclass(frozen=True)
class Order:
    """What the strongest order, or else the plan, asks of a device."""

    owner: Owner
    request: Request
    outranks_safety: bool = False
    """An isolation, a shutdown, a person's hold, or what the site file says."""
    incident_id: int | None = None
    since: datetime | None = None
    """When its hold began."""


@dataclass(frozen=True)
class Case:
    """Everything that a device's intent depends on."""

    device: Device
    order: Order | None
    control: Control
    seen: Seen
    facts: Facts
    level_problem: str | None = None
    """Why the tanks that it fills are not known."""
    availability_problem: str | None = None
    """Why it is not known whether the pump may run."""
    shortage: Shortage | None = None
    """Of a tank that it fills, or of the pressure in its zone."""
    rescue: float | None = None
    """The speed to start it at, if it is the pump chosen to mend that."""
    retry_value: float | None = None
    """A harmless value with which to see whether it answers again."""
    not_planned: str | None = None
    """Why the plan that is being followed is out of date for it."""
    opens_first: Device | None = None
    """A valve that is yet to open, so that this one must not shut."""
    has_left_hold: bool = False
    """It has started or stopped against a hold that was in force already."""
    overflow: str | None = None
    """Of a tank that it fills."""

    @property
    def blindness(self) -> str | None:
        """Why too little is known to steer it. A person's hold needs no level."""
        if not (self.order and self.order.outranks_safety):
            return self.availability_problem or self.level_problem
        return self.availability_problem if self.order.request.value else None


@dataclass(frozen=True)
class Intent:
    owner: Owner | None
    """None while it is on its own rules."""
    wanted: Request | Refusal

    @property
    def request(self) -> Request | None:
        return self.wanted if isinstance(self.wanted, Request) else None


def own_rules(rule: str, text: str) -> Intent:
    return Intent(None, Refusal(rule, text))


def resolve(case: Case, limits: Dispatch) -> Intent:
    """In order: may it be written, can it obey, is it ordered, is its tank safe."""
    device, order, facts, fault = case.device, case.order, case.facts, case.control.fault
    seen, silent = case.seen, fault and own_rules("no_answer", f"{device} {fault.text}")
    if refusal := guard.permitted(facts):
        return Intent(None, refusal)
    is_resting = fault is not None and seen.now_s < fault.retry_s
    if order and order.owner == "isolation" and not seen.is_unreachable:
        is_refused = fault is not None and fault.kind == "no_write" and is_resting
        return silent if silent and is_refused else Intent("isolation", order.request)
    if seen.unknown:
        return Intent(None, seen.unknown)
    # Without its stop, a held pump would start by its own rules once it is back in remote.
    is_stop = order is not None and order.owner != "plan" and not order.request.value
    if seen.in_hand and not (is_stop and not seen.value):
        return own_rules("in_hand", seen.in_hand)
    if silent and fault and is_resting and not (is_stop and fault.can_stop):
        return silent
    if case.blindness:
        return own_rules("stale_data", case.blindness)
    if order is None:
        problem = facts.data_problem or facts.plan_problem if device.kind == "pump" else None
        text = problem or case.not_planned or f"no plan or hold names {device}"
        return silent or own_rules("unnamed", text)

    request, is_plans = order.request, order.owner == "plan"
    if refusal := guard.standing(request, facts, limits):
        return silent or Intent(None, refusal)
    if is_plans and silent and fault and fault.stuck_at is not None and device.kind == "pump":
        if case.retry_value is None or order.outranks_safety:
            return silent
        why = f"to see whether {device} answers again"
        return Intent("safety", replace(request, value=case.retry_value, by=SERVICE, why=why))
    if is_plans and case.not_planned:
        return silent or own_rules("replanning", case.not_planned)

    shortage = case.shortage
    if shortage and request.value and not seen.value and guard.check(request, facts, limits):
        # It may not start yet, but its PLC may know better.
        return own_rules(shortage.rule, shortage.text)
    if shortage and holds_back(case) and not order.outranks_safety:
        if is_plans and case.rescue and facts.mode == "automatic":
            return Intent("safety", replace(request, value=case.rescue, why=shortage.text))
        is_failing = shortage.is_below and (shortage.is_certain or not request.value)
        if is_failing or (is_plans and not request.value):
            return own_rules(shortage.rule, shortage.text)
    if request.value and case.overflow and not shortage and not order.outranks_safety:
        stop = replace(request, value=0.0, why=case.overflow)
        is_under_way = not seen.value or case.control.setpoint == 0
        may_stop = facts.mode == "automatic" and (
            is_under_way or not guard.check(stop, facts, limits)
        )
        return Intent("safety", stop) if may_stop else own_rules("tank_high", case.overflow)
    if is_plans and case.opens_first and seen.value and not request.value:
        if case.control.setpoint:
            return Intent("plan", replace(request, value=case.control.setpoint))
        return own_rules("waiting", f"{device} stays open until {case.opens_first} has opened")
    return Intent(order.owner, request)


def holds_back(case: Case) -> bool:
    """Whether its order asks for less water than the device could give."""
    rules = case.facts.rules
    most = rules.most if isinstance(rules, guard.Span) else rules.fastest
    return case.order is not None and case.order.request.value < most - guard.tolerance(rules)


def left_out(case: Case) -> LeftOut | None:
    """Whether plans must do without the device. It depends on no plan, so that it cannot flap."""
    control, seen, facts, order = case.control, case.seen, case.facts, case.order
    if seen.unknown:
        return LeftOut(seen.unknown.text)
    if seen.in_hand:
        return LeftOut(seen.in_hand, seen.value)
    if fault := control.fault:
        is_stuck_pump = case.device.kind == "pump" and fault.stuck_at is not None
        if is_stuck_pump or seen.now_s < fault.retry_s:  # any other is tried by planning with it
            return LeftOut(f"{case.device} {fault.text}", fault.stuck_at)
    if facts.mode == "advisory":
        return None
    if facts.unwritable:
        return LeftOut(facts.unwritable)
    if case.blindness:
        return LeftOut(case.blindness)
    refusal = control.hindrance
    if order and order.owner != "plan" and refusal and refusal.rule == "starts":
        return LeftOut(f"{order.request.why} is refused: {refusal.text}")
    return None
