"""The pump planner: independent searches, one per core, of which the best verified plan wins."""

from __future__ import annotations

import time
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.margins import severity
from ops_service.planning.parallel_search import SearchJob, run_jobs, split
from ops_service.planning.plan import Front, FrontPoint, Plan
from ops_service.planning.pumps.aco import run_colonies
from ops_service.planning.pumps.evaluation import Evaluator, Outcome
from ops_service.planning.pumps.front import trace_front
from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.pareto_archive import Archive
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import to_actions
from ops_service.planning.pumps.search import Search
from ops_service.planning.pumps.verify import Verifier
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.indices import Index
from simulator_twin.network.toolkit import SolverError

Method = Literal["default", "aco"]

FIRST_LOOK_SHARE = 0.3
"""The share of the budget spent finding out whether the tanks that empty under the own rules can be
saved. Chosen by judgement.
"""


@dataclass(frozen=True)
class Found:
    plan: Plan
    preference: float
    """Money added to the plan's cost when the searches' results are compared."""
    front: list[Outcome]


def plan_pumps(
    problem: PumpProblem,
    budget: Budget,
    seed: int = 0,
    method: Method = "default",
    pareto: Index | None = None,
    executor: Executor | None = None,
) -> Plan:
    """With `pareto`, the plan is the knee of the front against that index, which it carries."""
    jobs = split(problem, budget, seed, method, pareto)
    return choose(jobs[0], run_jobs(run_job, jobs, executor))


def run_job(job: SearchJob[PumpProblem]) -> Found:
    problem, budget, began = job.problem, job.budget, time.time()
    verifier = Verifier(problem)
    if not problem.pumps:
        return Found(verifier.verify(np.zeros((0, problem.slots)), job.method), 0.0, [])
    # The own rules' run shows how long verifying will take.
    budget = budget.sooner_by(5 * (time.time() - began) + 0.02)
    # Full tanks make the linear steps inexact, so every other job keeps clear of the top
    # wherever the own rules do. That pays on large networks and costs on some small ones.
    fills = verifier.own_rules_fill() if problem.fills is None and job.number % 2 else problem.fills
    index = job.pareto or (problem.index_floor[0] if problem.index_floor else None)
    evaluator, archive = Evaluator(problem, budget, index, fills), Archive()
    rng, own_rules = job.random(), verifier.own_rules_shares()
    schedules, spent = [], 0.0
    if index:
        evaluator.on_outcome = archive.add
    if job.method == "aco":
        run_colonies(evaluator, archive, rng)
    elif index:
        trace_front(Search(evaluator, rng), archive, own_rules)
    elif verifier.own_rules_empty_a_tank():
        evaluator.budget, search = budget.part(FIRST_LOOK_SHARE), Search(evaluator, rng)
        schedules.append(search.run(own_rules).speeds)
        evaluator.budget = budget
        if emptying := verifier.tanks_emptied(search.best.speeds):
            rest = replace(budget.part(1 - FIRST_LOOK_SHARE), deadline=budget.deadline)
            spent, evaluator = (
                evaluator.evaluations,
                Evaluator(problem, rest, None, fills, emptying),
            )
            search = Search(evaluator, rng)
        search.run(own_rules)
    else:
        Search(evaluator, rng).run(own_rules)

    assert evaluator.best is not None
    best, preference = evaluator.best, evaluator.best.extra
    if archive.points:
        floor = problem.index_floor[1] if problem.index_floor else 0.0
        best, preference = (
            next((p for p in archive.points if p.index >= floor), archive.points[-1]),
            0.0,
        )
    if best.breach and own_rules is not None:
        schedules.append(round_schedule(problem, own_rules, 0 * own_rules))
    plan = _least_bad(verifier, [best.speeds, *(schedules if best.breach else ())], job.method)
    plan = plan.model_copy(update={"evaluations": round(spent + evaluator.evaluations)})
    if not problem.prices.per_kwh.any():
        preference += plan.energy_kwh
    return Found(plan, preference + (0 if plan.shortfalls else best.breach), archive.points)


def run_alone(job: SearchJob[PumpProblem]) -> Plan:
    return choose(job, [run_job(job)])


def _least_bad(verifier: Verifier, schedules: list[Floats], method: str) -> Plan:
    plans, failure = [], None
    for speeds in schedules:
        try:
            plans.append(verifier.verify(speeds, method))
        except SolverError as error:
            failure = error
        if plans and not plans[0].shortfalls:
            return plans[0]
    if not plans:
        raise SolverError(f"no schedule could be simulated: {failure}")
    return min(plans, key=lambda each: (severity(each.shortfalls), each.cost))


def choose(job: SearchJob[PumpProblem], found: list[Found]) -> Plan:
    plan = min(found, key=lambda f: (severity(f.plan.shortfalls), f.plan.cost + f.preference)).plan
    archive = Archive()
    for each in found:
        archive.extend(each.front)
    if job.pareto and archive.points:
        knee = archive.knee()
        points = [
            FrontPoint(
                cost=round(point.cost, 4),
                index=round(point.index, 6),
                knee=point is knee,
                actions=to_actions(job.problem, point.speeds),
            )
            for point in archive.points
        ]
        plan = Verifier(job.problem).verify(knee.speeds, job.method)
        plan = plan.model_copy(update={"front": Front(index=job.pareto, points=points)})
    return plan.model_copy(update={"evaluations": sum(each.plan.evaluations for each in found)})
