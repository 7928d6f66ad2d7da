"""Adds to a cycle's pump problem what the higher planners need: holds, valves and rotation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime

from ops_service.live.cycle.rotation_inputs import with_rotation
from ops_service.live.orders.orders import Orders
from ops_service.live.safety_gate.setpoint_ranges import as_setpoint
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.combined import PlannerInputs
from ops_service.planning.devices import Device
from ops_service.planning.pressure.problem import PressureProblem
from ops_service.planning.pumps.problem import Hold as HeldSpeed
from ops_service.planning.pumps.problem import PumpProblem, PumpRules
from ops_service.site.problems.valves import pressure_problem, valve
from ops_service.site.site import Site
from ops_service.store.records import Hold
from simulator_twin.arrays import Floats
from simulator_twin.network.model import Action

# Both were chosen by judgement.
DEMAND_SPREADS = 2.0
"""Valves are set for a demand so many standard deviations above the forecast."""
VALVE_STEADINESS = 0.01
"""The charge for moving every valve over its whole travel, as a share of the objective."""


def held_actions(
    site: Site, holds: Iterable[Hold], start: datetime, horizon_s: int
) -> Iterator[Action]:
    """What holds on valves and hydrants will do. Isolations come last, and so win."""
    for hold in sorted(holds, key=lambda hold: hold.is_isolation):
        from_s, until_s = (
            max(int((at - start).total_seconds()), 0) for at in (hold.start, hold.end)
        )
        device = Device("valve", hold.target) if hold.is_isolation else hold.device
        if (
            from_s >= horizon_s
            or device.kind in ("pump", "isolation")
            or device not in site.wiring.devices
        ):
            continue
        if hold.kind == "hydrant":
            yield Action(from_s, "hydrant_flow", hold.target, hold.value)
            yield from [Action(until_s, "hydrant_flow", hold.target, 0.0)] * (until_s < horizon_s)
        elif hold.kind == "valve" and hold.value:
            own = valve(site, hold.target)
            yield Action(from_s, own.action_kind, hold.target, own.position(hold.value))
        else:
            yield Action(0 if hold.begun else from_s, "link_status", hold.target, 0.0)
            yield from [Action(until_s, "link_status", hold.target, 1.0)] * (until_s < horizon_s)


def scheduled_valves(
    site: Site, live_state: LiveState, holds: Iterable[Hold], horizon_s: int
) -> Iterator[PumpRules]:
    """Those that can be commanded now. One that is held part open is left to that hold."""
    assert live_state.estimate is not None
    start, holds = live_state.estimate.at, sorted(holds, key=lambda hold: hold.is_isolation)

    def seconds_to(moment: datetime) -> int:
        return int((moment - start).total_seconds())

    for name, rules in site.valve_rules.items():
        device = Device("valve", name)
        if site.wiring.is_by_hand(device) or device in live_state.left_out:
            continue
        own = [h for h in holds if h.target == name and (h.is_isolation or h.device == device)]
        values = [0.0 if hold.is_isolation else hold.value for hold in own]
        if {*values} <= {0.0, as_setpoint(site, name, rules.open_position or 0.0)}:
            spans = (
                HeldSpeed(seconds_to(hold.start), seconds_to(hold.end), float(value > 0))
                for hold, value in zip(own, values, strict=True)
            )
            kept = tuple(each for each in spans if each.until_s > 0 and each.from_s < horizon_s)
            yield replace(live_state.pump_rules(name, start), holds=kept)


def planner_inputs(
    site: Site,
    live_state: LiveState,
    problem: PumpProblem,
    orders: Orders,
    spreads: Floats,
    with_crews: bool,
) -> PlannerInputs:
    assert live_state.estimate is not None
    start, lost = live_state.estimate.at, live_state.left_out
    obeyed = [hold for hold in orders.holds if hold.device not in lost]
    obeyed = [
        hold for hold in obeyed if hold.kind == "hydrant" or hold.target not in problem.valves
    ]
    given = (*problem.conditions.given, *held_actions(site, obeyed, start, problem.horizon_s))
    problem = replace(problem, conditions=replace(problem.conditions, given=given))
    held_open = {action.target for action in given if action.kind in ("throttle", "valve_setting")}
    held_open |= {device.id for device in lost if device.kind == "valve"}
    pressure = _pressure(site, problem, held_open, spreads, with_crews)
    inputs = PlannerInputs(problem, pressure, None, spreads)
    return with_rotation(inputs, site, live_state, orders)


def _pressure(
    site: Site, problem: PumpProblem, held: set[str], spreads: Floats, with_crews: bool
) -> PressureProblem | None:
    if not (site.keys.pressure and site.keys.pressure.valves):
        return None
    offline = pressure_problem(site)
    free = [each for each in offline.valves if each.id not in held]
    by_hand = [each for each in free if site.wiring.is_by_hand(Device("valve", each.id))]
    return replace(
        offline,
        valves=tuple(each for each in free if each not in by_hand),
        by_hand=tuple(by_hand) if with_crews else (),
        previous=tuple(
            action
            for action in problem.previous
            if action.kind in ("throttle", "valve_setting")
            and action.target not in site.valve_rules
        ),
        steadiness=VALVE_STEADINESS,
        demand_margins=DEMAND_SPREADS * spreads,
        variants=False,
    )
