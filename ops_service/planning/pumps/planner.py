"""The pump planner: independent searches, one per core, of which the best verified plan wins."""

from __future__ import annotations

import time
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.parallel_search import SearchJob, run_jobs, split
from ops_service.planning.plan import Front, FrontPoint, Plan
from ops_service.planning.pumps.aco import run_colonies
from ops_service.planning.pumps.evaluation import Evaluator, Outcome
from ops_service.planning.pumps.fallbacks import Candidates
from ops_service.planning.pumps.front import trace_front
from ops_service.planning.pumps.pareto_archive import Archive
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import to_actions
from ops_service.planning.pumps.search import Search
from ops_service.planning.pumps.verification.causes import Causes
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.ranks import least_short, severities
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.indices import Index
from simulator_twin.network.toolkit import SolverError

Method = Literal["default", "aco"]

# These were chosen by judgement.
FIRST_LOOK_SHARE = 0.3
"""The share of the budget spent finding out whether all the limits that matter can be kept."""
FALLBACK_RUNS = 6
LEAST_BEST_CASES, MOST_BEST_CASES = 2, (40, 6)
"""Simulations for finding which shortfalls are unavoidable: offline, and for a live plan."""
MOST_RESERVED_SHARE = 0.4
"""Of the time, for those two kinds of simulation."""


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


def run_job(job: SearchJob[PumpProblem], alone: bool = True) -> Found:
    """`alone` is false if valves are planned too, so that the pumps are not all that could help."""
    problem, budget, began = job.problem, job.budget, time.time()
    verifier = Verifier(problem)
    if not problem.pumps:
        return Found(verifier.verify(np.zeros((0, problem.slots)), job.method), 0.0, [])
    run_s = time.time() - began  # the own rules' run shows how long verifying will take
    # Full tanks make the linear steps inexact, so every other job keeps clear of the top
    # wherever the own rules do. That pays on large networks and costs on some small ones.
    fills = problem.fills
    if fills is None and job.number % 2 and verifier.own:
        fills = verifier.own.trace.tanks_filled()
    index = job.pareto or (problem.index_floor[0] if problem.index_floor else None)
    evaluator = Evaluator(problem, budget.sooner_by(5 * run_s + 0.02), index, fills)
    most_runs = MOST_BEST_CASES[problem.soft_margins]
    evaluator.shortfall_reserve_s = min(
        (FALLBACK_RUNS + most_runs / 2) * run_s, MOST_RESERVED_SHARE * max(budget.seconds_left(), 0)
    )
    archive = Archive()
    if index:
        evaluator.on_outcome = archive.add
    schedules = _search(job, evaluator, verifier, archive)

    def may_run(made: int) -> bool:
        return made < LEAST_BEST_CASES or (made < most_runs and budget.seconds_left() > 3 * run_s)

    assert evaluator.best is not None
    best, causes = evaluator.best, Causes(problem, may_run)
    preference = best.extra + best.breach * problem.soft_margins
    if archive.points:
        floor = problem.index_floor[1] if problem.index_floor else 0.0
        best, preference = (
            next((p for p in archive.points if p.index >= floor), archive.points[-1]),
            0.0,
        )
    candidates = Candidates(verifier, causes.best_cases)
    chosen = candidates.choose([best.speeds, *schedules])
    plan = verifier.verify(chosen.speeds, job.method)
    plan = plan.model_copy(update={"evaluations": round(evaluator.evaluations)})
    if alone and plan.shortfalls:
        plan = plan.with_causes(causes.explain(chosen, candidates.runs))
    if not problem.soft_margins:
        preference *= chosen.speeds is best.speeds and not index
    return Found(plan, preference + problem.token_price_per_kwh * plan.energy_kwh, archive.points)


def _search(
    job: SearchJob[PumpProblem], evaluator: Evaluator, verifier: Verifier, archive: Archive
) -> list[Floats]:
    """Leaves its best schedule with the evaluator, and returns others that are worth verifying."""
    rng, own_rules, others = job.random(), verifier.own_rules_shares(), []
    if job.method == "aco":
        run_colonies(evaluator, archive, rng)
    elif evaluator.index:
        trace_front(Search(evaluator, rng), archive, own_rules)
    else:
        evaluator.first_look = evaluator.budget.part(FIRST_LOOK_SHARE)
        first = Search(evaluator, rng).run(own_rules)
        if first.is_unfit and evaluator.runner_up:
            others = [first.speeds, evaluator.runner_up.speeds]
            evaluator.escalate(_tanks_emptied(verifier, first.speeds))
            Search(evaluator, rng).run(own_rules, others)
    return others + ([evaluator.runner_up.speeds] if evaluator.runner_up else [])


def _tanks_emptied(verifier: Verifier, speeds: Floats) -> list[str]:
    """By this schedule and by the own rules alike."""
    if verifier.own is None or not (by_rules := verifier.own.trace.tanks_emptied()).any():
        return []
    try:
        emptied = by_rules & verifier.assess(speeds).trace.tanks_emptied()
    except SolverError:
        return []
    return [verifier.problem.network.tanks[k].id for k in np.flatnonzero(emptied)]


def run_alone(job: SearchJob[PumpProblem]) -> Plan:
    return choose(job, [run_job(job)])


def choose(job: SearchJob[PumpProblem], found: list[Found]) -> Plan:
    soundest = least_short(found, lambda each: severities(each.plan.shortfalls))
    plan = min(soundest, key=lambda each: each.plan.cost + each.preference).plan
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
