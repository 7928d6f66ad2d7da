"""Simulates schedules for a search, puts a price on the limits they break, and keeps the best.

A broken limit (a fault) is charged in the tariff's currency, so that a search can weigh it against
the cost of energy and cross schedules that are slightly infeasible. The charges scale with the
network's size and prices; see `Evaluator.per_metre` and `Evaluator.per_hour`.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from ops_service.planning.budget import Budget, Spent
from ops_service.planning.limits import MIN_PUMP_FLOW_LPS, Limits
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import from_actions, speeds_in, to_actions
from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.indices import (
    NEEDS,
    Index,
    hydraulic_scores,
    pump_scores,
    reliability,
)
from simulator_twin.hydraulics.trace import Detail, Trace
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.toolkit import SolverError

# The values here, and the unnamed factors in this module, were chosen by judgement.
STRICT = 20.0
"""The weight of a breach in the final choice, against 1 in `Outcome.merit`."""
FIRM_SHARE, MARGIN_WEIGHT = 0.5, 2.0
"""A live plan that keeps less than this share of a safety margin has a breach. Using the rest of
the margin is allowed, at this multiple of the usual charge for a fault.
"""
HARD_SHARE, HARD_WEIGHT = 0.2, 10.0
"""Keeping less than this share of a margin is charged again, at this multiple. Where the margins
cannot all be kept, the plan then gives up several in part before it risks a real limit.
"""
PEAK_SPREAD_HOURS = 8
"""The peak charge per kW is spread over this long, to count it in a price per kWh."""
SHORTAGE_FACTOR = 2
"""Water missing from a tank is charged this multiple of the most that pumping it would cost."""
PRESSURE_KNEE_M = 10
"""The charge for pressure grows in step with the shortfall to about here, then as its logarithm."""
EMPTY_M = 0.5
"""A tank that is simulated as empty is charged as if it were this far below its floor."""
END_SLACK_M = 0.0003
"""A tank may end this far below its end level at no charge."""
UNBALANCED_HOURS = 0.002
"""A state that EPANET cannot balance is charged like this many hours of `per_hour`."""
STEADINESS_FADE_S = 6 * HOUR_S
"""The charge for departing from the plan in force falls by a factor of e over this time ahead."""
MAX_SOLVES_FACTOR = 12
"""A run that needs this many times the usual number of solves is given up."""
RESERVED_RUNS = 8
"""The search stops early by the time of this many simulations, to leave time for verifying."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """One simulated schedule. Its costs and charges are in money, and lower is better."""

    speeds: Floats
    cost: float
    """Energy and peak charge."""
    breach: float
    """The charge for the limits that it breaks; 0 for none."""
    extra: float = 0.0
    """Charges and credits that are no fault: steadiness, margins, end levels, reliability."""
    index: float = 0.0
    trace: Trace | None = None
    hard_breach: float = 0.0
    """The further charge described at HARD_SHARE. It counts only in `rank`."""

    def weighed(self, strictness: float) -> float:
        return self.cost + self.extra + strictness * self.breach

    @property
    def merit(self) -> float:
        return self.cost + self.extra + self.breach

    @property
    def rank(self) -> tuple[bool, float]:
        """Orders the final choice: any schedule within the limits beats any that is not."""
        return self.breach > 0, self.cost + self.extra + STRICT * (self.breach + self.hard_breach)


class Evaluator:
    def __init__(
        self,
        problem: PumpProblem,
        budget: Budget,
        index: Index | None = None,
        fills: Flags | None = None,
        emptying: Collection[str] = (),
    ) -> None:
        """`fills` marks the only tanks that the search may plan to fill.

        Tanks are simulated deeper and taller than they are, so that a bad schedule shows by how
        much it fails instead of cutting off a zone. The exception is the `emptying` tanks, which
        run empty whatever is done: pretending that they went on supplying would give wrong levels
        in all the others.
        """
        self.problem, self.budget, self.index = problem, budget, index
        network, limits = problem.network, problem.limits
        self.limits = limits if fills is None else replace(limits, may_fill=limits.may_fill & fills)
        self._deep = [tank.id for tank in network.tanks if tank.id not in emptying]
        self._emptying = np.array([tank.id in emptying for tank in network.tanks], dtype=bool)
        self.engine = self.new_engine()
        self.prices = problem.prices
        if not self.prices.per_kwh.any():  # free electricity: still use the least
            self.prices = replace(self.prices, per_kwh=np.ones_like(self.prices.per_kwh))
        dearest = (
            float(np.abs(self.prices.per_kwh).max())
            + self.prices.peak_charge_per_kw / PEAK_SPREAD_HOURS
        )
        per_m3 = network.lift_kwh_per_m3 * dearest
        areas = network.tank_areas_m2()
        self.per_metre: Floats = SHORTAGE_FACTOR * per_m3 * areas
        """By tank: the charge for ending a metre short."""
        daily_m3 = max(86.4 * network.base_demands_lps[network.consumers].sum(), 100.0)
        self.per_hour: float = per_m3 * min(daily_m3, 20 * areas.sum() or math.inf) / 24
        """The charge for an hour with a pressure a metre short, or with every pump stalled.

        It is about the most that pumping an hour's mean demand would cost.
        """
        self.per_metre_hour_low: Floats = 2 * (
            self.per_metre + problem.soft_margins * self.per_hour
        )
        """By tank: the charge for an hour spent a metre below its floor.

        A live plan adds `per_hour`, because a small tank's few cubic metres understate the risk: an
        error in the forecast may empty the tank and cut off its zone.
        """
        self.end_worth = np.zeros(len(areas))
        """What a metre left in each tank at the end is worth to the plan after this one."""
        self.end_steps_m = np.zeros((0, len(areas)))
        """By step and tank: levels that divide the end band. Each metre below a step costs an equal
        share of `per_metre`, so the price of ending lower rises towards the band's bottom.
        """
        if problem.end_bands_m is not None:
            self.end_steps_m = problem.end_levels_m + np.outer(
                [0.25, 0.5, 0.75, 1], problem.end_bands_m
            )
        self.index_worth = 0.0
        """What raising the index from 0 to 1 is worth."""
        self.best: Outcome | None = None
        self.on_outcome: Callable[[Outcome], None] | None = None
        self.evaluations = 0.0
        self.solves_per_run = problem.horizon_s / self.engine.step_s + 4 * len(problem.pumps)
        self._details: tuple[Detail, ...] = NEEDS[index] if index else ()
        if set(network.ruled_links) - set(problem.links) or len(network.pumps) > len(problem.pumps):
            self._details += ("positions",)
        self._end_levels = problem.end_levels_m - END_SLACK_M
        self._firm_limits, self._firm_end_levels = self.limits, self._end_levels
        if problem.soft_margins:
            self._firm_limits = self.limits.with_margins(FIRM_SHARE)
            self._firm_end_levels = problem.end_levels_m - FIRM_SHARE * problem.end_tolerance_m
        self._has_ceiling = math.isfinite(limits.max_pressure_m)
        self._has_pressure_margins = bool(limits.pressure_margins_m.any())
        self._reserve_s = 0.0
        self.change_costs = np.zeros((len(problem.pumps), problem.slots))
        """By pump and slot: the charge for running where the plan in force rests, or, negative, the
        credit for running where it runs.
        """

    def new_engine(self, accuracy: float | None = None) -> Engine:
        problem = self.problem
        tanks = zip(problem.network.tanks, self.limits.may_fill, strict=True)
        tall = [tank.id for tank, may_fill in tanks if not may_fill]
        engine = Engine(
            problem.model,
            problem.conditions,
            deep_tanks=self._deep,
            tall_tanks=tall,
            accuracy=accuracy,
        )
        for link in problem.links:
            engine.take_over(link)
        return engine

    def prefer_previous(self, outcome: Outcome) -> None:
        """Charges for departing from the plan in force, and values the water left for the next."""
        problem, trace = self.problem, outcome.trace
        if trace is None:
            return
        # Without this, a plan gains by timing a valve on its own rules to drain a tank at the end.
        cheapest = max(float(self.prices.per_kwh.min()), 0) * trace.energy_kwh
        per_m3 = problem.soft_margins * cheapest / max(trace.pumped_m3, 1)
        self.end_worth = per_m3 * problem.network.tank_areas_m2()
        hourly = trace.power_kw.max(axis=0)[problem.columns]
        hourly = np.where(hourly > 0, hourly, hourly.mean()) * np.abs(self.prices.per_kwh).mean()
        hours = (
            np.diff(problem.edges_s) / HOUR_S * np.exp(-problem.edges_s[:-1] / STEADINESS_FADE_S)
        )
        direction = np.where(from_actions(problem, problem.previous) > 0, -1, 1)
        self.change_costs = problem.steadiness * direction * hourly[:, None] * hours
        self.best = None

    def reweigh(self, index_worth: float) -> None:
        """Sets a new price on reliability, and forgets the best schedule at the old price."""
        self.index_worth, self.best = index_worth, None

    @property
    def index_details(self) -> tuple[Detail, ...]:
        return ("demands", "efficiency") if self.index_worth else ()

    def index_scores(self, trace: Trace) -> Floats:
        """By state: the reliability index, with a stand-in for water age, which needs a run."""
        if self.index == "combined":
            return np.sqrt((0.7 * hydraulic_scores(trace) + 0.2) * pump_scores(trace))
        if self.index == "age":
            # Stored water is old water, so less of it stands in for a lower age.
            stored = trace.levels_m @ self.per_metre
            return np.asarray(
                -0.1 * stored / max(float(self.limits.high_levels_m @ self.per_metre), 1e-9)
            )
        return pump_scores(trace) if self.index == "pump" else hydraulic_scores(trace)

    @property
    def cost_scale(self) -> float:
        """About what a whole plan costs, even where prices are negative at times."""
        if self.best is None or self.best.trace is None:
            return self.per_hour
        energy_kwh = self.best.trace.energy_kwh
        return float(
            max(abs(self.best.cost), 0.5 * energy_kwh * np.abs(self.prices.per_kwh).mean())
        )

    def spend(self, solves: float) -> None:
        """Counts hydraulic solves against the budget. Raises Spent only once there is a result."""
        self.evaluations += solves / self.solves_per_run
        if self.best is not None and self.is_spent():
            raise Spent

    def is_spent(self) -> bool:
        allowed = self.budget.evaluations or math.inf
        return self.evaluations >= allowed or self.seconds_left() <= 0

    def seconds_left(self) -> float:
        """Until the search must stop to leave time for verifying its plan."""
        return self.budget.seconds_left() - self._reserve_s

    def __call__(self, speeds: Floats) -> Outcome:
        self.spend(self.solves_per_run)
        problem, began = self.problem, time.perf_counter()
        self.engine.max_solves = self.engine.solves + int(MAX_SOLVES_FACTOR * self.solves_per_run)
        try:
            trace = self.engine.run(to_actions(problem, speeds), problem.horizon_s, *self._details)
        except SolverError:
            outcome = Outcome(speeds, math.inf, math.inf)
        else:
            outcome = self._assess(speeds, trace)
        self._reserve_s = self._reserve_s or RESERVED_RUNS * (time.perf_counter() - began)
        if self.best is None or outcome.rank < self.best.rank:
            self.best = outcome
        if self.on_outcome:
            self.on_outcome(outcome)
        return outcome

    def _assess(self, speeds: Floats, trace: Trace) -> Outcome:
        problem, times = self.problem, trace.times_s
        cost = self.prices.energy_costs(times, trace.power_kw).sum()
        if self.prices.peak_charge_per_kw:
            cost += self.prices.peak_cost(trace.peak_kw)
        stalled = self.stalled(trace, speeds_in(problem, trace, speeds))
        breach = self._faults(trace, stalled, self._firm_limits, self._firm_end_levels)
        # Anyone who replays the plan in plain EPANET would get nonsense from such a state on.
        breach += (
            self.per_hour
            * UNBALANCED_HOURS
            * sum(t < problem.horizon_s for t in trace.unbalanced_s)
        )
        extra, index = (self.change_costs * (speeds > 0)).sum(), 0.0
        hard_breach = 0.0
        if self._firm_limits is not self.limits:
            if breach:  # where margins conflict, the limits themselves come far ahead of them
                last = replace(self.limits.with_margins(HARD_SHARE), outage_reserves_m=0.0)
                hard_breach = HARD_WEIGHT * self._faults(
                    trace, stalled, last, -np.inf * self.per_metre
                )
            extra -= self.end_worth @ (trace.levels_m[-1] - problem.end_levels_m)
            for levels in self.end_steps_m:
                extra += (
                    np.maximum(levels - trace.levels_m[-1], 0)
                    @ self.per_metre
                    / len(self.end_steps_m)
                )
            extra += MARGIN_WEIGHT * self._faults(trace, stalled, self.limits, self._end_levels)
        if self.index:
            index = reliability(trace, self.index, problem.age_hours)
            extra -= self.index_worth * index
        if not math.isfinite(cost + breach):
            return Outcome(speeds, math.inf, math.inf)
        return Outcome(speeds, float(cost), float(breach), float(extra), index, trace, hard_breach)

    def _faults(self, trace: Trace, stalled: Flags, limits: Limits, end_levels_m: Floats) -> float:
        hours, times, levels = trace.steps_s / HOUR_S, trace.times_s, trace.levels_m
        faults = hours @ self.service_faults(trace, stalled, limits)
        faults += hours[:-1] @ self.level_faults(times[1:], levels[1:], limits)
        return float(faults + np.maximum(end_levels_m - levels[-1], 0) @ self.per_metre)

    def pressure_margins(self, trace: Trace, limits: Limits | None = None) -> Floats:
        """By state and consumer: metres inside the nearer pressure limit."""
        limits = limits or self.limits
        pressures = trace.pressures_m(self.problem.network.consumers)
        margins = pressures - limits.min_pressures_m
        if self._has_pressure_margins:
            margins -= limits.pressure_margins_at(trace.times_s)
        if self._has_ceiling:
            margins = np.minimum(margins, limits.max_pressure_m - pressures)
        return trace.while_supplied(margins)

    def stalled(self, trace: Trace, speeds: Floats) -> Flags:
        """By state and scheduled pump: told to run, but moving no water."""
        return (speeds > 0) & (trace.pump_flows_lps[:, self.problem.columns] < MIN_PUMP_FLOW_LPS)

    def service_faults(self, trace: Trace, stalled: Flags, limits: Limits | None = None) -> Floats:
        """By state: the charge per hour for pressures out of limits and for stalled pumps."""
        short = np.maximum(-self.pressure_margins(trace, limits), 0).sum(axis=1)
        # Cut-off consumers show absurd pressures; the logarithm keeps those comparable.
        return np.asarray(
            self.per_hour
            * (stalled.mean(axis=1) + PRESSURE_KNEE_M * np.log1p(short / PRESSURE_KNEE_M))
        )

    def level_faults(self, times_s: Ints, levels_m: Floats, limits: Limits | None = None) -> Floats:
        """By state: the charge per hour for tanks below their floors or above their ceilings."""
        limits = limits or self.limits
        low = np.maximum(limits.floors_m(times_s) - levels_m, 0)
        if len(self._deep) < len(self.per_metre):  # an empty tank shows no depth, so time counts
            low += EMPTY_M * (self._emptying & (levels_m < limits.low_levels_m + 0.01))
        high = np.maximum(levels_m - limits.ceilings_m(times_s), 0)
        return np.asarray(low @ self.per_metre_hour_low + 2 * high @ self.per_metre)

    def shortages_m(self, trace: Trace) -> Floats:
        """By tank: the furthest that it is outside a limit, its end level included."""
        times, levels = trace.times_s[1:], trace.levels_m[1:]
        outside = np.maximum(
            self.limits.floors_m(times) - levels, levels - self.limits.ceilings_m(times)
        )
        return np.asarray(np.maximum(outside.max(axis=0), self._end_levels - levels[-1]).clip(0))

    def end_faults(self, levels_m: Floats) -> Floats:
        return np.asarray(np.maximum(self._end_levels - levels_m, 0) @ self.per_metre)
