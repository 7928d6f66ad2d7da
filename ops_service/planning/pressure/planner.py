"""The pressure planner: from a scenario to valve actions, and from a plan to its figures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.figures import PressureFigures, PressureOutcome, ValveSetting, Variant
from ops_service.planning.hourly_simulation import Scenario, bounded_run
from ops_service.planning.margins import pressure_margins
from ops_service.planning.pressure.aco import run_colony
from ops_service.planning.pressure.evaluation import Evaluator
from ops_service.planning.pressure.problem import PressureProblem, Valve
from ops_service.planning.pressure.search import search
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.indices import npri_scores
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.model import Action
from simulator_twin.network.toolkit import SolverError

Demand = Literal["minimum", "mean", "peak"]

# These were chosen by judgement.
VARIANT_SHARE, CREW_SHARE = 0.07, 0.4
"""Of the budget: for the settings at each typical demand, and for the hand-operated valves."""
WORTH_A_VISIT = 0.01
"""The least gain, as a share of the objective, for which a crew is sent out."""
LEAST_CREW_TRAVEL = 0.005
"""A crew is not asked to move a valve by less than this share of its travel."""


@dataclass(frozen=True)
class ValvePlan:
    actions: list[Action]
    evaluations: float = 0.0
    variants: dict[Demand, list[Action]] = field(default_factory=dict)
    for_crews: list[Action] = field(default_factory=list)


def plan_valves(
    scenario: Scenario,
    problem: PressureProblem,
    budget: Budget,
    rng: np.random.Generator,
    method: str,
) -> ValvePlan:
    conditions = scenario.conditions
    if problem.demand_margins is not None and conditions.demand_scales is not None:
        scales = conditions.demand_scales + problem.demand_margins
        scenario = replace(scenario, conditions=replace(conditions, demand_scales=scales))
    for_crews = _for_crews(scenario, problem, budget.part(CREW_SHARE if problem.valves else 1), rng)
    if not problem.valves:
        return ValvePlan([], for_crews=for_crews)

    evaluator, variants = Evaluator(scenario, problem, budget), {}
    optimise = run_colony if method == "aco" else search
    if problem.variants and not problem.hourly:
        for demand, hour in zip(get_args(Demand), evaluator.typical_hours(), strict=True):
            evaluator.choose_hours([hour])
            evaluator.budget, evaluator.evaluations = (
                replace(budget.part(VARIANT_SHARE), patience=4),
                0,
            )
            variants[demand] = optimise(evaluator, rng)
        evaluator.choose_hours(None)
        evaluator.budget = budget
    best = (
        run_colony(evaluator, rng)
        if method == "aco"
        else search(evaluator, rng, [*variants.values()])
    )
    fixed = {demand: to_actions(evaluator, travels) for demand, travels in variants.items()}
    return ValvePlan(to_actions(evaluator, best), evaluator.evaluations, fixed, for_crews)


def _for_crews(
    scenario: Scenario, problem: PressureProblem, budget: Budget, rng: np.random.Generator
) -> list[Action]:
    """Fixed settings for the hand-operated valves, if they are worth the visit."""
    if not problem.by_hand:
        return []
    evaluator = Evaluator(scenario, replace(problem, valves=problem.by_hand, hourly=False), budget)
    best, present = search(evaluator, rng), evaluator.present
    if evaluator.in_full(best)[0] > evaluator.in_full(present)[0] - WORTH_A_VISIT:
        return []
    moved = np.abs(best - present)[0] > LEAST_CREW_TRAVEL
    return [
        action for action, moves in zip(to_actions(evaluator, best), moved, strict=True) if moves
    ]


def to_actions(evaluator: Evaluator, travels: Floats) -> list[Action]:
    actions = []
    last: dict[str, float] = {}
    for at_s, row in zip(
        evaluator.scenario.edges_s, evaluator.travel.positions(travels), strict=False
    ):
        for valve, position in zip(evaluator.valves, row.tolist(), strict=True):
            value = min(max(round(float(f"{position:.6g}"), 6), valve.least), valve.most)
            if last.get(valve.id) != value:
                actions.append(Action(at_s, valve.action_kind, valve.id, value))
            last[valve.id] = value
    return actions


def outcome(trace: Trace, scenario: Scenario) -> PressureOutcome:
    pressures = trace.while_supplied(trace.pressures_m(scenario.network.consumers))[:-1]
    weights = trace.steps_s / scenario.horizon_s
    return PressureOutcome(
        npri=round(float(weights @ npri_scores(trace)), 5),
        leakage_lps=round(float(weights @ trace.leakage_lps), 4),
        lowest_pressure_m=round(pressures.min(), 3),
        within_limits=all(each.amount >= 0 for each in pressure_margins(trace, scenario.limits)),
    )


def outcome_of(scenario: Scenario, actions: Sequence[Action]) -> PressureOutcome | None:
    """None where the hydraulics cannot be solved."""
    engine = Engine(scenario.model, scenario.conditions)
    try:
        return outcome(bounded_run(engine, actions, scenario.horizon_s, "demands"), scenario)
    except SolverError:
        return None


def settings(valves: Sequence[Valve], actions: Sequence[Action]) -> list[ValveSetting]:
    by_name = {valve.id: valve for valve in valves}
    return [by_name[action.target].setting(action.at_s, action.value) for action in actions]


def figures(
    scenario: Scenario, problem: PressureProblem, plan: ValvePlan, trace: Trace
) -> PressureFigures:
    """`scenario` is without the valves' actions, and `trace` is the run of the whole plan."""
    variants = [
        Variant(demand=demand, settings=settings(problem.valves, actions), **found.model_dump())
        for demand, actions in plan.variants.items()
        if (found := outcome_of(scenario, actions))
    ]
    return PressureFigures(
        objective=problem.objective,
        settings=settings(problem.valves, plan.actions),
        untouched=outcome_of(scenario, []),
        variants=variants,
        for_crews=settings(problem.by_hand, plan.for_crews),
        **outcome(trace, scenario).model_dump(),
    )
