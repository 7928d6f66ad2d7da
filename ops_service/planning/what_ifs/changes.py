"""What a change would do: to the plan in force, and to a plan made for it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.combined import PlannerInputs, run_job
from ops_service.planning.parallel_search import SearchJob
from ops_service.planning.plan import Margin
from ops_service.planning.pumps.problem import Hold
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.value import Value
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.model import Action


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
    current, unanswered = _course(inputs, present), _course(changed, kept)
    replanned = _course(changed, run_job(SearchJob(changed, budget, 0, 0)).pumps.plan.actions)
    return Comparison(current=current, unanswered=unanswered, replanned=replanned)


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


def _course(inputs: PlannerInputs, actions: list[Action]) -> Course:
    problem = inputs.pumps
    conditions = replace(problem.conditions, given=(*actions, *problem.conditions.given))
    plan = Verifier(replace(problem, conditions=conditions, pumps=())).verify(
        np.zeros((0, problem.slots)), ""
    )
    network, floor_m = problem.network, problem.limits.min_pressures_m.min(initial=20)
    by_pressure = replace(problem.model, demand_model="wagner", required_pressure_m=max(floor_m, 1))
    for model in (problem.model, by_pressure):
        trace = Engine(model, conditions).run([], problem.horizon_s, "demands")
        lowest = trace.while_supplied(trace.pressures_m(network.consumers)).min(axis=0)
        if lowest.min(initial=0) >= 0:  # else fixed demands draw water that is not there
            break
    return Course(
        cost=plan.cost,
        energy_kwh=plan.energy_kwh,
        lowest_pressure_m=round(max(lowest.min(), -100), 2) if lowest.size else None,
        lowest_at=network.node_ids[network.consumers[lowest.argmin()]] if lowest.size else None,
        served_share=round(trace.served_share, 4),
        shortfalls=[each for each in plan.shortfalls if each.limit != "end_level"],
        actions=[replace(action, at_s=max(action.at_s, 0)) for action in actions],
        times_s=plan.times_s,
        levels_m=plan.levels_m,
    )
