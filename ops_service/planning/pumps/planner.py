"""The pump planner: independent searches, one per core, of which the best verified plan wins."""

from __future__ import annotations

import time
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.parallel_search import SearchJob, run_jobs, split
from ops_service.planning.plan import Front, FrontPoint, Margin, Plan
from ops_service.planning.pumps.aco import run_colonies
from ops_service.planning.pumps.evaluation import Evaluator, Outcome
from ops_service.planning.pumps.fallbacks import Candidates
from ops_service.planning.pumps.front import trace_front
from ops_service.planning.pumps.pareto_archive import Archive
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import to_actions
from ops_service.planning.pumps.search import Search
from ops_service.planning.pumps.verification.assessment import Assessment
from ops_service.planning.pumps.verification.causes import Causes
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.ranks import RANK_OF, Rank, least_short, severities
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.indices import Index

Method = Literal["default", "aco"]

# These were chosen by judgement.
FIRST_LOOK_SHARE, LONGER_LOOK_SHARE = 0.3, 0.6
"""The share of the budget spent finding out whether all the limits that matter can be kept; and
the same if the search is getting there.
"""
SPARE_UNSOLVED = 4
"""States that do not balance, which a search's run may have beyond a verified one."""
VERIFYING_RUNS = (5, 1.5)
"""The time kept back for verifying, in runs of the own rules: offline, and for a live plan."""
FALLBACK_RUNS = 6
LEAST_BEST_CASES, MOST_BEST_CASES = 2, (40, 6)
"""Simulations for finding which shortfalls are unavoidable: offline, and for a live plan."""
MOST_RESERVED_SHARE = 0.25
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
    if job.problem.pumps:
        return _Job(job, alone).run()
    return Found(
        Verifier(job.problem).verify(np.zeros((0, job.problem.slots)), job.method), 0.0, []
    )


class _Job:
    def __init__(self, job: SearchJob[PumpProblem], alone: bool) -> None:
        self._job, self._alone, problem, began = job, alone, job.problem, time.time()
        self._verifier = verifier = Verifier(problem)
        self._run_s = time.time() - began  # the own rules' run shows how long verifying will take
        self._causes = Causes(verifier)
        self._candidates = Candidates(
            verifier, self._causes.best_cases, lambda: self._has_time(job.budget)
        )
        # Full tanks make the linear steps inexact, so every other job keeps clear of the top
        # wherever the own rules do. That pays on large networks and costs on some small ones.
        fills = problem.fills
        if fills is None and job.number % 2 and verifier.own:
            fills = verifier.own.trace.tanks_filled()
        index = job.pareto or (problem.index_floor[0] if problem.index_floor else None)
        # A sound schedule has none of the tiny steps that a full tank may give the own rules.
        usual_solves = 2 * (problem.horizon_s / verifier.engine.step_s + 4 * len(problem.pumps))
        sound_run_s = self._run_s * min(usual_solves / max(verifier.engine.solves, 1), 1)
        verifying_s = VERIFYING_RUNS[problem.soft_margins] * sound_run_s
        budget = job.budget.sooner_by(verifying_s + 0.02)
        self._evaluator = evaluator = Evaluator(problem, budget, index, fills)
        evaluator.max_unsolved = verifier.max_unsolved + SPARE_UNSOLVED
        runs = FALLBACK_RUNS + min(
            len(problem.network.tanks) + 1, MOST_BEST_CASES[problem.soft_margins]
        )
        most_s = MOST_RESERVED_SHARE * max(budget.seconds_left(), 0)
        evaluator.shortfall_reserve_s = min((runs + 5) * self._run_s - verifying_s, most_s)
        self._archive, self._halfway = Archive(), budget.part(0.5)
        evaluator.on_outcome = self._archive.add if index else self._look_ahead

    def _look_ahead(self, _: Outcome) -> None:
        """Plain schedules can be slow to simulate. If they look needed, they are tried early."""
        best = self._evaluator.best
        if best and self._evaluator.may_fall_short(best) and self._halfway.seconds_left() <= 0:
            self._evaluator.on_outcome = None
            self._candidates.try_out(self._candidates.plain())

    def run(self) -> Found:
        job, problem, evaluator = self._job, self._job.problem, self._evaluator
        others, points = self._search(), self._archive.points
        assert evaluator.best is not None
        best, preference = evaluator.best, 0.0
        if points:
            floor = problem.index_floor[1] if problem.index_floor else 0.0
            best = next((p for p in points if p.index >= floor), points[-1])
        evened = [evaluator.wear.even_out(best.speeds)]
        chosen = self._candidates.choose([best.speeds, *others, *evened])
        if not points and (problem.soft_margins or chosen.speeds is best.speeds):
            preference = best.extra + best.breach * problem.soft_margins
        plan = self._verifier.verify(chosen.speeds, job.method)
        notices = [*plan.notices, *evaluator.hard_starts.notices(chosen.speeds)]
        plan = plan.model_copy(
            update={"evaluations": round(evaluator.evaluations), "notices": notices}
        )
        plan = plan.with_causes(self._explain(chosen, self._candidates.runs, job.budget))
        return Found(plan, preference + problem.token_price_per_kwh * plan.energy_kwh, points)

    def _search(self) -> list[Floats]:
        """Leaves its best schedule with the evaluator, and returns others worth verifying."""
        job, evaluator, others = self._job, self._evaluator, []
        rng, own_rules = job.random(), self._verifier.own_rules_shares()
        if job.method == "aco":
            run_colonies(evaluator, self._archive, rng)
        elif evaluator.index:
            trace_front(Search(evaluator, rng), self._archive, own_rules)
        else:
            if emptying := self._bound_to_empty():
                evaluator.escalate(emptying)
            first_look = evaluator.budget.part(FIRST_LOOK_SHARE)
            evaluator.looks = first_look, evaluator.budget.part(LONGER_LOOK_SHARE)
            first = Search(evaluator, rng, self._reshapes_first()).run(own_rules)
            evaluator.looks = None
            if first.is_unfit and evaluator.runner_up and not evaluator.is_spent():
                others = [first.speeds, evaluator.runner_up.speeds]
                evaluator.escalate({*emptying, *self._tanks_emptied(first.speeds)})
                Search(evaluator, rng).run(own_rules, others)
        return others + ([evaluator.runner_up.speeds] if evaluator.runner_up else [])

    def _reshapes_first(self) -> bool:
        """A live search may have time either to polish the plan in force or to try a new shape. So
        every other job of a cycle begins with each, and a lone job with either by chance.
        """
        toss = np.random.default_rng(self._job.seed).integers(2)
        return self._job.problem.soft_margins and bool((toss + self._job.number) % 2)

    def _bound_to_empty(self) -> list[str]:
        """The tanks that the own rules empty, and that no schedule can save."""
        own = self._verifier.own
        if own is None or own.problem.soft_margins or not own.trace.tanks_emptied().any():
            return []
        plain = self._candidates.try_out(self._candidates.plain())
        found = self._explain(own, plain, self._job.budget.part(FIRST_LOOK_SHARE), Rank.SUPPLY)
        return [m.asset for m in found if (m.limit, m.unit) == ("low_level", "min")]

    def _tanks_emptied(self, speeds: Floats) -> list[str]:
        """By this schedule and by the own rules alike."""
        own, tanks = self._verifier.own, self._job.problem.network.tanks
        if own is None or not (by_rules := own.trace.tanks_emptied()).any():
            return []
        runs = self._candidates.try_out([speeds])
        return [
            tanks[k].id
            for run in runs
            for k in np.flatnonzero(by_rules & run.trace.tanks_emptied())
        ]

    def _has_time(self, budget: Budget) -> bool:
        """For one more simulation that is not essential."""
        return budget.seconds_left() > 2 * self._run_s + self._verifier.longest_run_s

    def _explain(
        self, run: Assessment, others: list[Assessment], budget: Budget, last: Rank = Rank.TARGETS
    ) -> list[Margin]:
        def may_run(made: int) -> bool:
            most = MOST_BEST_CASES[run.problem.soft_margins]
            return made < (most if self._has_time(budget) else LEAST_BEST_CASES)

        asked = [each for each in run.shortfalls if self._alone and RANK_OF[each.limit] <= last]
        return self._causes.explain(run, asked, others, may_run)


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
