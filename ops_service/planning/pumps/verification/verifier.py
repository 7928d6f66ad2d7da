"""Simulates a schedule in full, on the unaltered model, and writes it up as a plan."""

from __future__ import annotations

import contextlib
import copy
import time
from collections.abc import Iterator, Sequence
from typing import get_args

import numpy as np

from ops_service.planning.costs.stored_water import water_credit
from ops_service.planning.hourly_simulation import MAX_SOLVES
from ops_service.planning.limits import MIN_PUMP_FLOW_LPS
from ops_service.planning.plan import OwnRules, Plan, PumpUse, SourceUse
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import running_in, to_actions
from ops_service.planning.pumps.verification.assessment import Assessment
from ops_service.planning.pumps.verification.notices import notices
from simulator_twin.arrays import Floats, Ints
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.indices import NEEDS, Index, reliability
from simulator_twin.hydraulics.trace import Detail
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Action
from simulator_twin.network.toolkit import SolverError

TRIAL_FACTOR = 4
"""A trial run may take about this many times the usual solves. Chosen by judgement."""
SAMPLE_S = 900
"""The plan lists its levels this often, and at each action and change of price."""


def verification_engine(problem: PumpProblem) -> Engine:
    """The model with its real tanks, at the hydraulic step on which plans are verified."""
    return Engine(problem.model.no_coarser_than(problem.verify_step_s), problem.conditions)


class Verifier:
    """Runs the file's own rules once, as the baseline, and then schedules on the same engine."""

    def __init__(self, problem: PumpProblem) -> None:
        self.problem, self.engine = problem, verification_engine(problem)
        self.longest_run_s = 0.0
        self._foreseen: Assessment | None = None
        self.own: Assessment | None = None
        """The own rules, with the pumps that are held throughout. None if they cannot be solved."""
        always_held = ~np.isnan(problem.held).any(axis=1, keepdims=True)
        with contextlib.suppress(SolverError):
            self.own = self.assess(np.where(always_held, problem.held, np.nan))

    def own_rules_shares(self) -> Floats | None:
        """The share of each slot in which the file's rules have each pump deliver."""
        if self.own is None:
            return None
        trace, edges = self.own.trace, self.problem.edges_s
        seconds = running_in(self.problem, trace) * trace.steps_s[:, None]
        totals = np.cumsum(seconds, axis=0) - seconds
        shares = [np.diff(np.interp(edges, trace.times_s, each)) for each in totals.T]
        return np.asarray(np.array(shares).reshape(-1, self.problem.slots) / np.diff(edges))

    def thorough(self) -> Verifier:
        """For what the network can do, where the file's solver options do not find it."""
        other = copy.copy(self)
        other.engine = verification_engine(self.problem)
        other.engine.be_thorough()
        other.engine.retries = 0
        return other

    @property
    def max_unsolved(self) -> int:
        """A trial run is given up at more states than this that do not balance."""
        return 2 * len(self.own.trace.unsolved_s) + 1 if self.own else MAX_SOLVES

    def try_out(
        self, speeds: Floats, more: Sequence[Action] = (), in_full: bool = False
    ) -> Assessment:
        """As `assess`, but raises SolverError once the run is far slower than the own rules'.

        `more` has actions on links that are not scheduled. They return to their rules afterwards.
        `in_full` is slower, but spares `verify` its own run of this schedule.
        """
        engine, steps = self.engine, self.problem.horizon_s // self.engine.step_s
        most_solves = MAX_SOLVES
        if self.own:
            most_solves = min(TRIAL_FACTOR * (len(self.own.trace.times_s) + 3 * steps), MAX_SOLVES)
        engine.max_unsolved = self.max_unsolved
        try:
            details, most = NEEDS["combined"] * in_full, most_solves + self.problem.slots
            run = self.assess(speeds, *details, more=more, most_solves=most)
            self._foreseen = run if in_full else self._foreseen
            return run
        finally:
            engine.max_unsolved = MAX_SOLVES
            for action in more:
                engine.hand_back(self.problem.network.links[action.target])

    def assess(
        self,
        speeds: Floats,
        *details: Detail,
        more: Sequence[Action] = (),
        most_solves: int = MAX_SOLVES,
    ) -> Assessment:
        problem, engine = self.problem, self.engine
        for link, speed in zip(problem.links, speeds[:, 0], strict=True):
            if np.isnan(speed):
                engine.hand_back(link)
        needed = {
            "demands",
            *details,
            "positions",
            *(NEEDS[problem.index_floor[0]] if problem.index_floor else ()),
        }
        asked = (each for each in get_args(Detail) if each in needed)
        engine.max_solves = engine.solves + most_solves
        began = time.perf_counter()
        try:
            trace = engine.run([*to_actions(problem, speeds), *more], problem.horizon_s, *asked)
        finally:
            self.longest_run_s = max(self.longest_run_s, time.perf_counter() - began)
        return Assessment(problem, speeds, trace)

    def verify(self, speeds: Floats, method: str) -> Plan:
        problem, network, prices = self.problem, self.problem.network, self.problem.prices
        if (run := self._foreseen) is None or run.speeds is not speeds:
            run = self.assess(speeds, *NEEDS["combined"])
        trace, actions = run.trace, to_actions(problem, speeds)
        times = np.union1d(
            np.arange(0, problem.horizon_s, SAMPLE_S), [*prices.edges_s, *(a.at_s for a in actions)]
        )
        return Plan(
            actions=actions,
            horizon_s=problem.horizon_s,
            method=method,
            cost=round(run.costs.bill, 4),
            peak_cost=round(prices.peak_cost(trace.peak_kw), 4),
            water_cost=round(run.costs.water_cost, 4),
            start_cost=round(run.start_cost, 4),
            energy_kwh=round(trace.energy_kwh, 3),
            peak_kw=round(trace.peak_kw, 3),
            pumps=list(_pump_uses(run)),
            sources=list(_source_uses(run, times)),
            own_rules=self._against_own_rules(run),
            indices={
                each: round(reliability(trace, each, problem.age_hours), 5)
                for each in get_args(Index)
            },
            shortfalls=run.shortfalls,
            binding=run.binding,
            margins=run.margins,
            times_s=times.tolist(),
            levels_m={
                tank.id: np.maximum(levels, tank.min_level_m).round(3).tolist()
                for tank, levels in zip(network.tanks, trace.levels_at(times).T, strict=True)
            },
            prices_per_kwh=(prices.at(times).sum(axis=1) / max(len(network.pumps), 1))
            .round(6)
            .tolist(),
            notices=[*problem.notices, *prices.notices, *notices(run, self.own)],
        )

    def _against_own_rules(self, run: Assessment) -> OwnRules | None:
        """The saving, after crediting the plan with any water that it leaves beyond the rules."""
        if self.own is None:
            return None
        own_cost = self.own.costs.bill
        credit = water_credit(self.problem.network, run.costs, self.own.costs)
        is_known = not (self.own.trace.wrong_s or run.trace.wrong_s)
        saving = (own_cost + credit - run.costs.bill) * is_known
        return OwnRules(
            cost=round(own_cost, 4),
            stored_water_credit=round(credit * is_known, 4) + 0.0,
            saving=round(saving, 4) + 0.0,
            saving_share=round(saving / own_cost, 4) + 0.0 if own_cost > 0 and is_known else None,
            shortfalls=self.own.shortfalls,
        )


def _pump_uses(run: Assessment) -> Iterator[PumpUse]:
    problem, trace = run.problem, run.trace
    energies = trace.steps_s @ trace.power_kw / HOUR_S
    hours = trace.steps_s @ (trace.pump_flows_lps > MIN_PUMP_FLOW_LPS) / HOUR_S
    scheduled = problem.columns[~np.isnan(run.speeds[:, 0])]
    for k, pump in enumerate(problem.network.pumps):
        yield PumpUse(
            id=pump.id,
            scheduled=k in scheduled,
            cost=round(run.energy_costs[k], 4),
            energy_kwh=round(energies[k], 3),
            hours=round(hours[k], 3),
            starts=run.starts[k],
        )


def _source_uses(run: Assessment, times_s: Ints) -> Iterator[SourceUse]:
    trace = run.trace
    rows = [min(trace.row_at(at_s), len(trace.times_s) - 2) for at_s in times_s]
    for source in run.problem.operating.sources:
        flows_lps = source.flows_lps(trace.field("flows"))
        volume_m3 = float(trace.steps_s @ flows_lps) / 1000
        yield SourceUse(
            id=source.id,
            volume_m3=round(volume_m3, 2),
            cost=round(volume_m3 * source.cost_per_m3, 4),
            lowest_flow_lps=round(flows_lps[:-1].min(), 2),
            highest_flow_lps=round(flows_lps[:-1].max(), 2),
            flows_lps=flows_lps[rows].round(2).tolist(),
        )
