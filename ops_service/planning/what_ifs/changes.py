"""What a change would do: to the plan in force, and to a plan made for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.combined import PlannerInputs, run_job
from ops_service.planning.costs.stored_water import RunCosts, water_credit
from ops_service.planning.margins import PRESSURE_SLACK_M
from ops_service.planning.parallel_search import SearchJob
from ops_service.planning.plan import Margin
from ops_service.planning.pumps.problem import Hold
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.ranks import ALIKE_SHARE, Rank, is_worse, severities
from ops_service.planning.value import Value
from simulator_twin.arrays import Flags
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.graph.topology import without_source
from simulator_twin.network.model import Action, Model

SAME_WATER_SHARE = 0.005
"""Deliveries that differ by less count as equal. Chosen by judgement."""


@dataclass(frozen=True)
class Change:
    pumps_out: tuple[str, ...] = ()
    links_closed: tuple[str, ...] = ()
    fire: tuple[str, float, int] | None = None
    """The node, its litres per second, and for how many seconds."""
    demand_factor: float = 1.0
    price_factor: float = 1.0


class Course(Value):
    """How the horizon would go."""

    cost: float
    energy_kwh: float
    lowest_pressure_m: float | None
    lowest_at: str | None
    served_share: float
    shortfalls: list[Margin]
    actions: list[Action]
    times_s: list[int]
    levels_m: dict[str, list[float]]
    delivered_m3: float = 0.0
    """To consumers."""
    stored_m3: float = 0.0
    """In the tanks, at the end."""
    unserved_m3: float = 0.0
    """What they want and do not get, outside a rotation's outages."""
    low_pressures_m: dict[str, float] = {}
    """By consumer that falls under its least allowed pressure: the lowest, 0 if it runs dry."""
    is_sound: bool = True
    """False if EPANET could not balance some states. The figures then show only the trend."""
    extra_cost: float | None = None
    """Over the current plan, corrected for the water left in the tanks. None unless consumers
    get the same water and service, since it is always cheaper to supply less; and None for a
    saving that leaves the tanks lower.
    """


class Comparison(Value):
    current: Course
    """The plan in force, with nothing changed."""
    unanswered: Course
    """That plan, with the change."""
    replanned: Course


def compare(task: tuple[PlannerInputs, Change, Budget]) -> Comparison:
    inputs, change, budget = task
    changed, present = _changed(inputs, change), list(inputs.pumps.previous)
    kept = [a for a in present if a.kind != "pump_speed" or a.target not in change.pumps_out]
    new = run_job(SearchJob(changed, budget, 0, 0)).pumps.plan.actions
    current, usual = _course(inputs, present)

    def beside_current(actions: list[Action]) -> Course:
        course, costs = _course(changed, actions, change.links_closed)
        if not _serves_alike(course, current):
            return course
        extra = costs.bill - water_credit(inputs.pumps.network, costs, usual) - usual.bill
        least_m3 = usual.supplied_m3 * (1 - SAME_WATER_SHARE)
        if extra < 0 and costs.supplied_m3 < least_m3:  # what it takes from the tanks is no saving
            return course
        return course.model_copy(update={"extra_cost": round(extra, 2) + 0.0})

    return Comparison(
        current=current, unanswered=beside_current(kept), replanned=beside_current(new)
    )


def _serves_alike(course: Course, current: Course) -> bool:
    ours, theirs = (severities(each.shortfalls)[: Rank.SUPPLY + 1] for each in (course, current))
    apart_m3 = abs(course.delivered_m3 - current.delivered_m3)
    return (
        course.is_sound
        and current.is_sound
        and apart_m3 <= SAME_WATER_SHARE * current.delivered_m3
        and course.low_pressures_m.keys() <= current.low_pressures_m.keys()
        and not is_worse(ours, [(1 + ALIKE_SHARE) * each for each in theirs])
    )


def _changed(inputs: PlannerInputs, change: Change) -> PlannerInputs:
    problem = inputs.pumps
    model, conditions, prices = problem.model, problem.conditions, problem.prices
    given = [Action(0, "link_status", link, 0.0) for link in change.links_closed]
    given += [Action(0, "pump_speed", pump, 0.0) for pump in change.pumps_out]
    model = replace(model, isolators=[*model.isolators, *change.links_closed])
    if change.fire:
        node, flow_lps, seconds = change.fire
        model = replace(model, hydrants=list(dict.fromkeys([*model.hydrants, node])))
        given += [
            Action(0, "hydrant_flow", node, flow_lps),
            Action(seconds, "hydrant_flow", node, 0.0),
        ]
    scales = (
        np.ones((1, len(model.zones)))
        if conditions.demand_scales is None
        else conditions.demand_scales
    )
    out = (Hold(0, problem.horizon_s, 0.0),)
    return replace(
        inputs,
        pumps=replace(
            problem,
            model=model,
            conditions=replace(
                conditions,
                given=(*conditions.given, *given),
                demand_scales=scales * change.demand_factor,
            ),
            prices=replace(prices, per_kwh=prices.per_kwh * change.price_factor),
            pumps=tuple(
                replace(p, holds=out) if p.id in change.pumps_out else p for p in problem.pumps
            ),
        ),
    )


def _course(
    inputs: PlannerInputs, actions: list[Action], closed: Sequence[str] = ()
) -> tuple[Course, RunCosts]:
    problem = inputs.pumps
    conditions = replace(problem.conditions, given=(*actions, *problem.conditions.given))
    network, floor_m = problem.network, problem.limits.min_pressures_m.min(initial=20)
    by_pressure = replace(problem.model, demand_model="wagner", required_pressure_m=max(floor_m, 1))
    for model in (problem.model, by_pressure):
        trace = Engine(model, conditions).run([], problem.horizon_s, "demands")
        lowest = trace.while_supplied(trace.pressures_m(network.consumers)).min(axis=0)
        if lowest.min(initial=0) >= 0:  # else fixed demands draw water that is not there
            break
    verifier = Verifier(replace(problem, model=model, conditions=conditions, pumps=()))
    plan = verifier.verify(nothing := np.zeros((0, problem.slots)), "")
    run = verifier.own or verifier.assess(nothing)
    # A run takes a zone whose inlet is shut to be off by the rotation, and so to want nothing.
    is_cut_off = _cut_off_by(model, closed) & ~trace.supplied.all(axis=0)
    lowest = np.where(is_cut_off, 0, lowest)
    is_low = is_cut_off | (lowest < 0)
    is_low |= lowest < problem.limits.min_pressures_m - PRESSURE_SLACK_M
    wanted_lps = (trace.wanted_lps * (trace.supplied | is_cut_off)).sum(axis=1)
    wanted_m3 = float(trace.steps_s @ wanted_lps) / 1000
    course = Course(
        cost=plan.cost,
        energy_kwh=plan.energy_kwh,
        lowest_pressure_m=round(max(lowest.min(), -100), 2) if lowest.size else None,
        lowest_at=network.node_ids[network.consumers[lowest.argmin()]] if lowest.size else None,
        served_share=round(trace.delivered_m3 / max(wanted_m3, 1e-9), 4),
        shortfalls=[each for each in plan.shortfalls if each.limit != "end_level"],
        actions=[replace(action, at_s=max(action.at_s, 0)) for action in actions],
        times_s=plan.times_s,
        levels_m=plan.levels_m,
        delivered_m3=round(trace.delivered_m3, 1),
        stored_m3=round(network.stored_m3(run.trace.levels_m[-1]), 1),
        is_sound=not (trace.wrong_s or run.trace.wrong_s),
        unserved_m3=round(max(wanted_m3 - trace.delivered_m3, 0), 1),
        low_pressures_m={
            network.node_ids[network.consumers[k]]: round(max(lowest[k], 0), 1)
            for k in np.flatnonzero(is_low)
        },
    )
    return course, run.costs


def _cut_off_by(model: Model, closed: Sequence[str]) -> Flags:
    """By consumer: it has no way to a source, or is in a zone that has lost an inlet."""
    network = model.network
    is_cut_off = without_source(network, [network.links[name] for name in closed])
    for zone in model.supply_zones.values():
        if set(zone.inlets) & set(closed):
            is_cut_off[[network.nodes[name] for name in zone.nodes]] = True
    return np.asarray(is_cut_off[network.consumers] & bool(closed))
