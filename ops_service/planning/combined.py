"""One verified plan from all the planners.

Valves are set within the rotation, and pumps within both. A rotation is in turn sought with valves
and pumps that have been planned for a simpler one.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.figures import Fairness
from ops_service.planning.hourly_simulation import Scenario, bounded_run
from ops_service.planning.parallel_search import SearchJob, run_jobs, split
from ops_service.planning.plan import Plan
from ops_service.planning.pressure import planner as pressure
from ops_service.planning.pressure.problem import PressureProblem
from ops_service.planning.pumps import planner as pumps
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import from_actions
from ops_service.planning.pumps.verification.verifier import Verifier, verification_engine
from ops_service.planning.ranks import Rank, is_worse, least_short, severities
from ops_service.planning.rotation import report
from ops_service.planning.rotation.cuts import beats, supply_actions
from ops_service.planning.rotation.planner import ROUND_ROBIN, RotationPlan, plan_rotation
from ops_service.planning.rotation.problem import RotationProblem
from ops_service.planning.rotation.upkeep import Standing, Upkeep
from simulator_twin.arrays import Floats
from simulator_twin.demand.forecasting import INTERVAL_SPREADS
from simulator_twin.estimation.kalman_filter import DEMAND_MEMORY_S
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Action
from simulator_twin.network.toolkit import SolverError

# These were chosen by judgement.
PUMPS_BUDGET_WEIGHT = 1.5
"""The rotation gets 1 part of the budget, against 1 for the valves and this for the pumps."""
FIRST_VALVES_SHARE, TURNS_SHARE = 0.08, 0.2
"""Of the budget, for what comes before a rotation: its valves, then a whole plan of equal turns."""
VALVES_SHARE = 0.3
"""Of the budget, for the valves when pumps are planned after them."""
PUMPS_SHARE = 0.7
"""Of the budget, for the pumps when the valves are fitted to them afterwards."""
RESERVED_RUNS = 12
"""Verifying and writing up are allowed the time of this many simulations."""


@dataclass(frozen=True, eq=False)
class PlannerInputs:
    """Everything that the planners are asked to solve together.

    The pump problem carries the network, its state and the limits, even with no pump to plan.
    """

    pumps: PumpProblem
    pressure: PressureProblem | None = None
    rotation: RotationProblem | None = None
    demand_spreads: Floats | None = None
    """By hour and zone: the forecast's standard deviation."""
    standing: Standing | None = None
    """The timetables of a live rotation."""

    @property
    def scenario(self) -> Scenario:
        each = self.pumps
        return Scenario(each.model, each.conditions, each.limits, each.horizon_s)


@dataclass(frozen=True)
class Found:
    pumps: pumps.Found
    """Its plan is the whole plan."""
    preference: tuple[float, float] = (0.0, 0.0)
    """The losses of the rotation and the valves; lower wins. They are rounded, so that a tiny gain
    in one does not outrank a real gain in the next, or in cost.
    """


def make_plan(
    inputs: PlannerInputs,
    budget: Budget,
    seed: int = 0,
    method: str = "default",
    executor: Executor | None = None,
) -> Plan:
    jobs = split(inputs, budget, seed, method)
    return choose(run_jobs(run_job, jobs, executor))


def choose(found: list[Found]) -> Plan:
    def rank(each: Found) -> tuple[float, ...]:
        return *each.preference, each.pumps.plan.cost + each.pumps.preference

    evaluations = sum(each.pumps.plan.evaluations for each in found)
    soundest = least_short(found, lambda each: severities(each.pumps.plan.shortfalls))
    return min(soundest, key=rank).pumps.plan.model_copy(update={"evaluations": evaluations})


def run_job(job: SearchJob[PlannerInputs]) -> Found:
    """One search for the whole plan. For a live plan, it adds the levels' 90% intervals."""
    found, inputs = _decide(job), job.problem
    plan, conditions = found.pumps.plan, inputs.pumps.conditions
    if inputs.demand_spreads is None or conditions.demand_scales is None or not plan.levels_m:
        return found
    # A demand error fades over DEMAND_MEMORY_S, so in the long run the volume that it adds up to
    # grows only as the root of the time. `growth` is each hour's addition to that volume's
    # standard deviation, relative to that of an error that never fades.
    spans = np.arange(len(inputs.demand_spreads) + 1) * HOUR_S / DEMAND_MEMORY_S
    growth = np.diff(np.sqrt(2 * (spans - 1 + np.exp(-spans)))) / spans[1]
    courses, errors = [], INTERVAL_SPREADS * growth[:, None] * inputs.demand_spreads
    for sign in (1, -1):
        scales = np.maximum(conditions.demand_scales + sign * errors, 0)
        engine = Engine(inputs.pumps.model, replace(conditions, demand_scales=scales))
        with contextlib.suppress(SolverError):
            trace = bounded_run(engine, plan.actions, plan.horizon_s)
            courses.append(trace.levels_at(np.array(plan.times_s)).T)
    levels = np.array([*courses, list(plan.levels_m.values())]).round(3)
    bands = dict(
        zip(
            plan.levels_m,
            zip(levels.min(axis=0).tolist(), levels.max(axis=0).tolist(), strict=True),
            strict=True,
        )
    )
    return replace(
        found, pumps=replace(found.pumps, plan=plan.model_copy(update={"level_bands_m": bands}))
    )


def _decide(job: SearchJob[PlannerInputs]) -> Found:
    inputs, rng = job.problem, job.random()
    if not (inputs.rotation or inputs.pressure):
        return Found(
            pumps.run_job(SearchJob(inputs.pumps, job.budget, job.seed, job.number, job.method))
        )
    budget = _less_verifying(inputs.scenario, job.budget)
    if inputs.rotation is None:
        return _around(job, None, budget, rng)
    if inputs.standing is None:
        return _with_new_rotation(job, inputs.rotation, budget, rng)
    began = time.time()
    rotation = Upkeep(
        _roughly(inputs, inputs.scenario, HOUR_S),
        inputs.rotation,
        inputs.standing,
        [each for each in inputs.pumps.previous if _is_planned(inputs, each)],
        lambda scenario, budget: _first_valves(inputs, scenario, budget, rng),
        rng,
    ).plan(budget.part(0.5))
    if rotation.draft != inputs.standing.draft:  # a draft has a budget of its own
        budget = budget.sooner_by(began - time.time())
    return _around(job, rotation, budget, rng)


def _is_planned(inputs: PlannerInputs, action: Action) -> bool:
    if action.kind == "pump_speed":
        return any(pump.id == action.target for pump in inputs.pumps.pumps)
    return inputs.pressure is not None and action in inputs.pressure.previous


def _roughly(inputs: PlannerInputs, scenario: Scenario, step_s: int) -> Scenario:
    """The scenario on a coarser step if the plan is live, as it is verified on a fine one."""
    model = replace(scenario.model, step_s=step_s)
    return replace(scenario, model=model) if inputs.pumps.soft_margins else scenario


def _first_valves(
    inputs: PlannerInputs, scenario: Scenario, budget: Budget, rng: np.random.Generator
) -> list[Action]:
    """Settings that serve with every zone on, so that any rotation can be tried with them."""
    if inputs.pressure is None:
        return []
    spreads = inputs.pressure.demand_margins
    scales = scenario.conditions.demand_scales
    margins = (
        None if spreads is None or scales is None else np.resize(spreads.mean(axis=0), scales.shape)
    )
    problem = replace(
        inputs.pressure, previous=(), by_hand=(), variants=False, demand_margins=margins
    )
    return pressure.plan_valves(scenario, problem, budget, rng, "default").actions


def _with_new_rotation(
    job: SearchJob[PlannerInputs],
    problem: RotationProblem,
    budget: Budget,
    rng: np.random.Generator,
) -> Found:
    """A whole plan of equal turns comes first. It lends the search its pumping, and is the one
    to beat: both are judged with their own valves and pumps, on the same simulation.
    """
    inputs, has_pumps = job.problem, bool(job.problem.pumps.pumps)
    valves = _first_valves(inputs, inputs.scenario, budget.part(FIRST_VALVES_SHARE), rng)
    scenario = inputs.scenario.given(valves)
    equal = plan_rotation(scenario, problem, budget, rng, ROUND_ROBIN)
    turns = _around(job, equal, budget.part(TURNS_SHARE), rng)
    theirs = turns.pumps.plan
    pumping = [each for each in theirs.actions if each.kind == "pump_speed"]
    share = 1 / (1 + bool(inputs.pressure) + PUMPS_BUDGET_WEIGHT * has_pumps)
    rotation = plan_rotation(scenario, problem, budget.part(share), rng, job.method, pumping)
    is_same = rotation.cuts == equal.cuts and share == 1
    found = turns if is_same else _around(job, rotation, budget, rng)
    ours = found.pumps.plan
    assert ours.rotation is not None and theirs.rotation is not None
    missed = {each.limit for each in theirs.shortfalls}
    if job.method == "default" and not missed & {"water", "share"}:
        soundest = least_short(
            [found, turns], lambda each: severities(each.pumps.plan.shortfalls)[: Rank.SUPPLY + 1]
        )
        is_fair = beats(ours.rotation, theirs.rotation, problem, bool(equal.cuts))
        found = soundest[0 if is_fair or rotation.cuts == equal.cuts else -1]
        if any(each.limit in ("water", "share") for each in ours.shortfalls):
            found = turns
    fair = Fairness(**theirs.rotation.model_dump(include=set(Fairness.model_fields)))
    plan = found.pumps.plan
    assert plan.rotation is not None
    update = {
        "rotation": plan.rotation.model_copy(
            update={"round_robin": None if "water" in missed else fair}
        ),
        "evaluations": theirs.evaluations
        + (round(rotation.evaluations) if is_same else ours.evaluations),
    }
    merit = rotation.merit if found is not turns or is_same else -1e9
    preference = round(-merit, 9 if share == 1 else 3), found.preference[1]
    return Found(replace(found.pumps, plan=plan.model_copy(update=update)), preference)


def _around(
    job: SearchJob[PlannerInputs],
    rotation: RotationPlan | None,
    budget: Budget,
    rng: np.random.Generator,
) -> Found:
    """The whole plan, with the valves and pumps that suit this rotation."""
    inputs = job.problem
    scenario, has_pumps = inputs.scenario, bool(inputs.pumps.pumps)
    supply: Sequence[Action] = (
        supply_actions(scenario.model, rotation.cuts, scenario.horizon_s) if rotation else ()
    )
    scenario, valves = scenario.given(supply), None

    def plan_pumps(scenario: Scenario, budget: Budget) -> pumps.Found:
        problem = replace(inputs.pumps, conditions=scenario.conditions)
        return pumps.run_job(SearchJob(problem, budget, job.seed, job.number, job.method), False)

    if inputs.pressure:
        share = VALVES_SHARE if has_pumps else 1.0
        valves = pressure.plan_valves(
            _roughly(inputs, scenario, HOUR_S // 2),
            inputs.pressure,
            budget.part(share),
            rng,
            job.method,
        )
    retune = has_pumps and valves is not None and bool(valves.actions)
    found = plan_pumps(
        scenario.given(valves.actions if valves else ()), budget.part(PUMPS_SHARE if retune else 1)
    )
    plan = found.plan
    if retune and inputs.pressure and valves:
        # The valves were set for the pumps' own rules; the planned pumping may suit others.
        again = replace(inputs.pressure, previous=tuple(valves.actions), by_hand=(), variants=False)
        rest = replace(budget.part(0.3), deadline=budget.part(0.9).deadline)
        better = pressure.plan_valves(
            _roughly(inputs, scenario, HOUR_S // 2).given(plan.actions), again, rest, rng, "default"
        )
        problem = replace(inputs.pumps, conditions=scenario.given(better.actions).conditions)
        other = Verifier(problem).verify(from_actions(problem, plan.actions, np.nan), job.method)
        if not is_worse(severities(other.shortfalls), severities(plan.shortfalls)):
            plan = other.model_copy(update={"evaluations": plan.evaluations})
            valves = replace(valves, actions=better.actions)

    actions = [*supply, *(valves.actions if valves else ())]
    engine = verification_engine(inputs.pumps)
    fine = replace(inputs.scenario, model=engine.model)
    trace = engine.run([*actions, *plan.actions], fine.horizon_s, "demands")
    update: dict[str, object] = {
        "actions": sorted([*actions, *plan.actions], key=lambda action: action.at_s),
        "evaluations": plan.evaluations
        + round(sum(x.evaluations for x in (rotation, valves) if x)),
    }
    fairness = valve_loss = 0.0
    if rotation and inputs.rotation:
        update["rotation"], margins = report.figures(fine, inputs.rotation, rotation, trace)
        update["margins"] = [*plan.margins, *margins]
        update["shortfalls"] = [*plan.shortfalls, *(each for each in margins if each.amount < 0)]
        fairness = round(-rotation.merit, 3)
    if valves and inputs.pressure:
        without = fine.given([*supply, *plan.actions])
        update["pressure"] = figures = pressure.figures(without, inputs.pressure, valves, trace)
        valve_loss = figures.leakage_lps if figures.objective == "leakage" else -figures.npri
        valve_loss = float(f"{valve_loss:.2g}") if has_pumps else valve_loss
    if not has_pumps:  # the pumps are on their own rules, so there is nothing to compare
        update["own_rules"] = None
    return Found(replace(found, plan=plan.model_copy(update=update)), (fairness, valve_loss))


def _less_verifying(scenario: Scenario, budget: Budget) -> Budget:
    """Keeps back the time that verifying and writing up will take, going by one run."""
    if budget.deadline is None:
        return budget
    engine = Engine(scenario.model, scenario.conditions)
    engine.run([], 0)  # a first solve may have imports to make
    began = time.time()
    engine.run([], scenario.horizon_s)
    return budget.sooner_by(RESERVED_RUNS * (time.time() - began) + 0.1)
