"""The rotation planner: from a scenario to the outages of each zone."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.figures import Cut, Draft, Fairness
from ops_service.planning.hourly_simulation import Scenario
from ops_service.planning.rotation.cuts import beats
from ops_service.planning.rotation.evaluation import Evaluator
from ops_service.planning.rotation.merit import Merit
from ops_service.planning.rotation.problem import RotationProblem
from ops_service.planning.rotation.pso import run_swarm
from ops_service.planning.rotation.search import (
    Tried,
    keep_within_water,
    round_robin,
    search,
    try_whole,
    use_what_is_left,
)
from simulator_twin.network.model import Action
from simulator_twin.network.toolkit import SolverError

ROUND_ROBIN = "round robin"
"""The method that stops at equal turns."""
SEARCH_SHARE = 0.93
"""Of the budget. The rest is for handing out the water that the search leaves."""
REPAIR_RUNS = 1
"""Time for so many runs is kept back, in case the search ends a little over the water."""


@dataclass(frozen=True, eq=False)
class RotationPlan:
    cuts: list[Cut]
    merit: float
    evaluations: float
    fairness: Fairness
    unrotated: Fairness
    unrotated_fits: bool
    is_within_water: bool
    round_robin: Fairness | None = None
    changed_hours: int = 0
    draft: Draft | None = None


def plan_rotation(
    scenario: Scenario,
    problem: RotationProblem,
    budget: Budget,
    rng: np.random.Generator,
    method: str = "default",
    pumping: Sequence[Action] = (),
) -> RotationPlan:
    """The pumps follow `pumping` or their own rules, whichever serves equal turns better.

    Their rules win a tie: like the plan that will follow, they adapt to the outages.
    """
    evaluator, merit, turns = _begin(scenario, problem, budget, rng)
    if pumping:
        with contextlib.suppress(SolverError):
            other = _begin(scenario.given(pumping), problem, budget, rng)
            if other[2].merit > turns.merit + 0.01:
                evaluator, merit, turns = other
    everyone = merit.everyone.sum(axis=0)
    fair = merit.fairness(turns.total) if merit.is_affordable(turns.total) else None
    turns_cut = any(row != evaluator.rules.always for row in turns.rows)
    is_enough = fair is not None and not turns_cut and fair.lowest_share > 0.999
    best = turns
    if method == "pso" and evaluator.groups:
        best = run_swarm(evaluator, merit, rng)
    elif method == "default" and evaluator.groups and not is_enough:
        must_beat = fair if problem.cyclic and not merit.of(turns.total)[1] else None
        if must_beat:
            merit.require_better_than(turns.total)
            turns = replace(turns, merit=merit.strict(turns.total, turns.rows))
        evaluator.budget = budget.part(SEARCH_SHARE).sooner_by(REPAIR_RUNS * evaluator.whole_run_s)
        best = search(evaluator, merit, _start(evaluator, merit, turns), rng)
        evaluator.budget = budget
        best = use_what_is_left(evaluator, merit, keep_within_water(evaluator, merit, best))
        is_fair = must_beat is None or beats(
            merit.fairness(best.total), must_beat, problem, turns_cut
        )
        if not is_fair or (fair and not merit.is_affordable(best.total)):
            best = turns
    return RotationPlan(
        evaluator.cuts(best.rows),
        best.merit,
        evaluator.evaluations,
        merit.fairness(best.total),
        merit.fairness(everyone),
        bool((everyone[evaluator.used] <= merit.available_m3 * (1 + 1e-6)).all()),
        bool((best.total[evaluator.used] <= merit.available_m3 * (1 + 1e-6)).all()),
        fair,
    )


def _begin(
    scenario: Scenario, problem: RotationProblem, budget: Budget, rng: np.random.Generator
) -> tuple[Evaluator, Merit, Tried]:
    evaluator = Evaluator(scenario, problem, budget, rng)
    merit = Merit(evaluator)
    return evaluator, merit, round_robin(evaluator, merit)


def _start(evaluator: Evaluator, merit: Merit, turns: Tried) -> Tried:
    """The hours that people are used to, where the rules allow, unless equal turns do better."""
    if (usual := merit.liveability.usual) is None:
        return turns
    rows = [
        row if evaluator.rules.allows(row, past) else other
        for row, other, past in zip(usual, turns.rows, evaluator.pasts, strict=True)
    ]
    return max(turns, try_whole(evaluator, merit, rows), key=lambda each: each.merit)
