"""The rotation planner: from a scenario to supply actions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.figures import Fairness
from ops_service.planning.hourly_simulation import Scenario
from ops_service.planning.rotation.evaluation import Evaluator, transposed
from ops_service.planning.rotation.merit import Merit
from ops_service.planning.rotation.problem import RotationProblem
from ops_service.planning.rotation.pso import run_swarm
from ops_service.planning.rotation.search import round_robin, search, try_whole
from simulator_twin.arrays import Floats
from simulator_twin.network.model import Action

EXTRA_EVALUATIONS = 15
"""Allowed beyond the budget, for each group and for ten more, when a live timetable still breaks a
limit. Chosen by judgement.
"""


@dataclass(frozen=True, eq=False)
class RotationPlan:
    actions: list[Action]
    merit: float
    evaluations: float
    available_m3: Floats
    unrotated: Fairness
    round_robin: Fairness | None
    changed_hours: int


def plan_rotation(
    scenario: Scenario,
    problem: RotationProblem,
    budget: Budget,
    rng: np.random.Generator,
    method: str,
) -> RotationPlan:
    evaluator = Evaluator(scenario, problem, budget, rng)
    merit = Merit(evaluator)
    turns = round_robin(evaluator, merit)
    fair = merit.fairness(turns.total) if merit.is_affordable(turns.total) else None
    if fair and problem.cyclic and not problem.min_share and method == "default":
        merit.require_better_than(turns.total)
    best = try_whole(evaluator, merit, merit.with_announced(turns.rows))
    stands = problem.announced_until_s >= scenario.horizon_s and not problem.revised
    if method == "pso" and evaluator.groups:
        best = run_swarm(evaluator, merit, rng)
    elif evaluator.groups and not (stands and merit.of(best.total)[1] == 0):
        best = search(evaluator, merit, best, rng)
        if not problem.cyclic and merit.of(best.total)[1]:
            # What is announced binds, so a timetable that breaks a limit is worth some more time.
            evaluator.budget = Budget(
                evaluations=round(evaluator.evaluations)
                + EXTRA_EVALUATIONS * (evaluator.groups + 10),
                patience=3,
            )
            best = search(evaluator, merit, best, rng)

    actions, names, before = [], list(scenario.model.supply_zones), None
    for at_s, pattern in zip(scenario.edges_s, transposed(best.rows, scenario.hours), strict=False):
        now = evaluator.zones_on(pattern)
        for k in np.flatnonzero(now != (~now if before is None else before)):
            actions.append(Action(at_s, "supply", names[k], float(now[k])))
        before = now
    return RotationPlan(
        actions,
        best.merit,
        evaluator.evaluations,
        merit.available_m3,
        merit.fairness(merit.everyone.sum(axis=0)),
        fair,
        merit.changed_hours(best.rows),
    )
