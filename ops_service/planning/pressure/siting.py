"""Where to throttle: the closure index of Dini and Asadi, and a search that improves on it."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ops_service.planning.budget import Budget, Spent
from ops_service.planning.figures import PressureOutcome, ValveSetting
from ops_service.planning.hourly_simulation import Scenario
from ops_service.planning.parallel_search import SearchJob
from ops_service.planning.pressure.closure import closure_indices, one_per_path
from ops_service.planning.pressure.descent import descend
from ops_service.planning.pressure.evaluation import Evaluator, Outcome
from ops_service.planning.pressure.planner import outcome_of, settings, to_actions
from ops_service.planning.pressure.problem import PressureProblem, Valve
from ops_service.planning.pressure.search import search
from ops_service.planning.value import Value
from simulator_twin.arrays import Floats
from simulator_twin.network.model import Action

# These, and each stage's share of the budget below, were chosen by judgement.
MOST_SITES_TRIED = 400
"""The most pipes that are tried for each further valve."""
HALVING_STAGES = ((0.6, 2, 10), (0.7, 6, 3), (1.0, 15, 1))
"""For each stage of `_add_best`: its share of the budget, steps of descent, and sites kept."""


class Ranked(Value):
    pipe: str
    closure_index: float


class Step(Value):
    """The first so many valves, at their best fixed settings."""

    added: str
    outcome: PressureOutcome | None


class Siting(Value):
    objective: str
    ranking: list[Ranked]
    untouched: PressureOutcome | None
    by_closure_index: PressureOutcome | None
    """With valves on the highest-ranked pipes."""
    steps: list[Step]
    settings: list[ValveSetting]
    actions: list[Action]
    merit: float
    """What the search minimised."""


@dataclass(frozen=True, eq=False)
class SitingProblem:
    scenario: Scenario
    pressure: PressureProblem
    """Its valves are the candidates."""
    count: int


@dataclass(frozen=True, eq=False)
class _Set:
    valves: tuple[Valve, ...]
    travels: Floats
    merit: float

    def without(self, k: int) -> _Set:
        return _Set(self.valves[:k] + self.valves[k + 1 :], np.delete(self.travels, k, 1), np.inf)


def site_valves(job: SearchJob[SitingProblem]) -> Siting:
    """Ranks the pipes by closure index, adds valves greedily, and then swaps each for a better one.

    For speed, sites are compared at the typical hours only. The final settings are tuned over the
    whole day.
    """
    problem, budget, rng = job.problem, job.budget, job.random()
    scenario, candidates = problem.scenario, problem.pressure.valves
    evaluator = Evaluator(
        scenario, replace(problem.pressure, valves=candidates[:1], hourly=False), budget
    )
    typical = sorted(set(evaluator.typical_hours()))

    def allow(share: float, hours: Sequence[int] | None = typical) -> None:
        evaluator.choose_hours(hours)
        evaluator.budget, evaluator.evaluations = replace(budget.part(share), patience=4), 0

    allow(0.12)
    indices = closure_indices(evaluator, candidates, rng)
    ranked = one_per_path(scenario.network, candidates, indices)
    count = min(problem.count, len(ranked))
    allow(0.05)
    published = _tune(evaluator, _Set(tuple(ranked[:count]), np.zeros((1, count)), np.inf), rng)

    found = _Set((), np.zeros((1, 0)), np.inf)
    for k in range(count):
        allow(0.45 / (count - 0.45 * k))
        found = _add_best(evaluator, found, ranked, rng)
    found, fruitless = min(found, published, key=lambda each: each.merit), 0
    swaps = budget.part(0.7)
    for turn in range(6 * count):
        if swaps.seconds_left() <= 0 or fruitless >= count:
            break
        allow(0.4 / count)
        swapped = _add_best(evaluator, found.without(turn % count), ranked, rng)
        fruitless = 0 if swapped.merit < found.merit - 1e-4 else fruitless + 1
        found = min(found, swapped, key=lambda each: each.merit)

    # To list the valves by importance, keep removing the one that is least missed.
    nested = [found]
    while len(nested[0].valves) > 1:
        allow(0.3 / len(nested[0].valves))
        fewer = (_descend(evaluator, nested[0].without(k), 4) for k in range(len(nested[0].valves)))
        nested.insert(0, min(fewer, key=lambda each: each.merit))
    days = []
    for k, each in enumerate([published, *nested]):
        allow(0.9 / (count + 2 - k), None)
        tuned = _tune(evaluator, each, rng)
        days.append((tuned, to_actions(evaluator, tuned.travels)))
    found, actions = days[-1]
    added = list(dict.fromkeys(valve.id for each in nested for valve in each.valves))
    by_name = dict(zip((valve.id for valve in candidates), indices.tolist(), strict=True))
    return Siting(
        objective=problem.pressure.objective,
        ranking=[
            Ranked(pipe=valve.id, closure_index=round(by_name[valve.id], 5))
            for valve in ranked[: max(20, count)]
        ],
        untouched=outcome_of(scenario, []),
        by_closure_index=outcome_of(scenario, days[0][1]),
        steps=[
            Step(added=name, outcome=outcome_of(scenario, each))
            for name, (_, each) in zip(added, days[1:], strict=True)
        ],
        settings=settings(found.valves, actions),
        actions=actions,
        merit=found.merit,
    )


def _tune(evaluator: Evaluator, start: _Set, rng: np.random.Generator) -> _Set:
    evaluator.choose_valves(start.valves)
    travels = search(evaluator, rng, [start.travels])
    evaluator.budget = Budget(evaluations=10**9)
    best = evaluator(travels).or_better(evaluator(start.travels))
    return _Set(start.valves, best.travels, float(best.merits[0]))


def _descend(evaluator: Evaluator, start: _Set, steps: int) -> _Set:
    evaluator.choose_valves(start.valves)
    best: Outcome | None = None
    with contextlib.suppress(Spent):
        best = evaluator(start.travels)
        for found in descend(evaluator, best, steps, 0.3):
            best = found
    return start if best is None else _Set(start.valves, best.travels, float(best.merits[0]))


def _add_best(
    evaluator: Evaluator, base: _Set, ranked: list[Valve], rng: np.random.Generator
) -> _Set:
    """Successive halving: many sites get a short descent, and the better ones a longer."""
    others = [valve for valve in ranked if valve not in base.valves]
    order = np.argsort(np.arange(1, len(others) + 1) * rng.lognormal(0, 0.7, len(others)))
    travels = np.append(base.travels, [[0.1]], axis=1)
    sets = [_Set((*base.valves, others[k]), travels, np.inf) for k in order[:MOST_SITES_TRIED]]
    whole = evaluator.budget
    for share, steps, kept in HALVING_STAGES:
        evaluator.budget, evaluator.evaluations = whole.part(share), 0
        for k, each in enumerate(sets):
            if evaluator.is_spent():
                break
            sets[k] = _descend(evaluator, each, steps)
        sets = sorted(sets, key=lambda each: each.merit)[:kept]
    return sets[0]
