"""Simulates schedules for a search, weighs their costs and faults, and keeps the best."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ops_service.planning.budget import Budget, Spent
from ops_service.planning.costs.stored_water import RunCosts, worth_per_m3
from ops_service.planning.costs.tariff import Prices
from ops_service.planning.hourly_simulation import MAX_SOLVES, bounded_run
from ops_service.planning.parallel_search import Progress
from ops_service.planning.pumps.charges import RANKED_WEIGHTS, URGENT_S, Charges
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import (
    count_starts,
    from_actions,
    speeds_in,
    start_slots,
    to_actions,
)
from ops_service.planning.pumps.verification.hard_starts import HardStarts
from ops_service.planning.pumps.wear import Wear
from ops_service.planning.ranks import Rank
from simulator_twin.arrays import Flags, Floats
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
"""Keeping less than this share of a margin ranks as breaking the limit, and is charged again, at
this multiple. Where the margins cannot all be kept, the plan then gives up several in part.
"""
DISTANT_SHARE = 0.25
"""Of that share: what still ranks so after `URGENT_S`, for the finer step of the verification."""
END_SLACK_M = 0.0003
"""A tank may end this far below its end level at no charge."""
HOPELESS_END_SHARE = 0.5
"""The tanks whose end level no schedule has met are charged this share of the smallest's charge."""
NOISY_END_M = 0.005
"""Where starts are hard to solve, levels do not repeat exactly, so tanks end this much higher."""
HARD_START_SHARE = 0.05
"""Of a plan's cost, for each start that EPANET only just solves."""
STEADINESS_FADE_S = 6 * HOUR_S
"""The charge for departing from the plan in force falls by a factor of e over this time ahead."""
START_HOURS = 0.15
"""A live plan is charged for each start as for so long of that pump's running. That spares the
motors, and keeps some of the day's starts in hand for surprises.
"""
MAX_SOLVES_FACTOR = 12
"""A run that needs this many times the usual number of solves is given up."""
RESERVED_RUNS = (8, 4)
"""The search stops early by the time of this many simulations, to leave time for verifying:
offline, and for a live plan.
"""
WEAR_CHARGE = 0.1
"""For each pump-hour of uneven wear, as a share of `Charges.per_hour` over the number of pumps."""
SOUND = len(Rank)
"""Stands for the worst rank of a schedule with no fault."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """One simulated schedule. Its costs and charges are in money, and lower is better."""

    speeds: Floats
    cost: float
    """Energy, peak charge, water and starts."""
    breach: float
    """The charge for the limits that it breaks; 0 for none."""
    extra: float = 0.0
    """Charges and credits that are no fault: steadiness, margins, end levels, reliability, wear."""
    index: float = 0.0
    trace: Trace | None = None
    hard_breach: float = 0.0
    """The further charge described at HARD_SHARE. It counts only in `rank`."""
    worst: int = -1
    """The first rank in which it has a fault."""

    def weighed(self, strictness: float) -> float:
        return self.cost + self.extra + strictness * self.breach

    @property
    def merit(self) -> float:
        return self.cost + self.extra + self.breach

    @property
    def rank(self) -> tuple[float, float]:
        """Orders the final choice: by the rank of the worst fault, and only then by money."""
        return -self.worst, self.cost + self.extra + STRICT * (self.breach + self.hard_breach)

    @property
    def is_unfit(self) -> bool:
        """Whether it misses more than end levels and targets."""
        return self.worst < Rank.END_LEVELS


class Evaluator:
    def __init__(
        self,
        problem: PumpProblem,
        budget: Budget,
        index: Index | None = None,
        fills: Flags | None = None,
    ) -> None:
        """`fills` marks the only tanks that the search may plan to fill.

        Tanks are simulated deeper and taller than they are, so that a bad schedule shows by how
        much it fails instead of cutting off a zone.
        """
        self.problem, self.budget, self.index = problem, budget, index
        network, limits = problem.network, problem.limits
        self.limits = limits if fills is None else replace(limits, may_fill=limits.may_fill & fills)
        tanks = zip(network.tanks, limits.may_empty, strict=True)
        self._deep = [tank.id for tank, may_empty in tanks if not may_empty]
        self.engine = self.new_engine()
        self.prices = _never_free(problem)
        self.charges = Charges(problem, self.limits, self.prices)
        self.per_metre_in_band = self.charges.per_metre
        self.wear, self.hard_starts = Wear(problem), HardStarts(problem)
        self._per_hard_start = 0.0
        self.end_worth = np.zeros(len(network.tanks))
        """What a metre left in each tank at the end is worth to the plan after this one."""
        self.end_steps_m = np.zeros((0, len(network.tanks)))
        """By step and tank: levels that divide the end band. Each metre below a step costs an equal
        share of `per_metre_in_band`, so the price of ending lower rises towards the band's bottom.
        """
        if problem.end_bands_m is not None:
            self.end_steps_m = problem.end_levels_m + np.outer(
                [0.25, 0.5, 0.75, 1], problem.end_bands_m
            )
        self.index_worth = 0.0
        """What raising the index from 0 to 1 is worth."""
        self.best: Outcome | None = None
        self.runner_up: Outcome | None = None
        """The best in money alone. Its fault may be too slight to count as a shortfall."""
        self.on_outcome: Callable[[Outcome], None] | None = None
        self.evaluations = 0.0
        self.looks: tuple[Budget, Budget] | None = None
        """The search ends early if the best schedule is still unfit by then; see `escalate`."""
        self.is_mending = True
        """Whether the search's last round halved the breach. If so, the longer look applies."""
        self.shortfall_reserve_s = 0.0
        """Further time for verifying, which is kept back while the best schedule has a fault."""
        self.max_unsolved = MAX_SOLVES
        self.solves_per_run = problem.horizon_s / self.engine.step_s + 4 * len(problem.pumps)
        self._details: tuple[Detail, ...] = NEEDS[index] if index else ()
        self._ageing: Engine | None = None
        if "quality" in self._details:  # deeper tanks would hold more water, and so older water
            self._ageing, self._details = Engine(problem.model, problem.conditions), ()
        if set(network.controlled_links.tolist()) - set(problem.links):
            self._details += ("positions",)
        self.end_levels_m = problem.end_levels_m - END_SLACK_M
        self._ends_met = np.zeros(len(network.tanks), dtype=bool)
        self.firm_limits, self._firm_end_levels = self.limits, self.end_levels_m
        if problem.soft_margins:
            self.firm_limits = self.limits.with_margins(FIRM_SHARE)
            self._firm_end_levels = problem.end_levels_m - FIRM_SHARE * problem.end_tolerance_m
        # A tank with an altitude valve takes no harm at its top. The search's is taller, though,
        # and may hold no more water there than the reserve would make up for.
        spare_m = (limits.may_fill & ~self.limits.may_fill) * FIRM_SHARE * limits.reserves_m
        self._hard_limits = replace(
            self.limits.without_margins(HARD_SHARE), high_levels_m=limits.high_levels_m + spare_m
        )
        self._reserve_s, self._progress, self._may_stop = 0.0, Progress(), True
        self._start_charges = np.zeros(len(problem.pumps))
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
        self.rewind(engine)
        return engine

    def rewind(self, engine: Engine) -> None:
        """Returns to time 0, with the scheduled links off their own rules."""
        engine.restart()
        for link in self.problem.links:
            engine.take_over(link)

    def escalate(self, emptying: Collection[str]) -> None:
        """From now on, weighs faults by their rank, since not all of them can be mended.

        The `emptying` tanks run empty whatever is done. They are simulated as they are: pretending
        that they went on supplying would give wrong levels in all the others.
        """
        self._deep = [tank for tank in self._deep if tank not in emptying]
        self.engine = self.new_engine()
        self.charges = Charges(self.problem, self.limits, self.prices, emptying, RANKED_WEIGHTS)
        self.best = self.runner_up = None

    def review_charges(self) -> bool:
        """By what the search has seen so far. Returns whether they have changed.

        No tank is to be left short for the sake of one that no schedule has yet filled.
        """
        best, charges = self.best, self.charges
        if best is None or best.trace is None or self.problem.soft_margins:
            return False
        if has_changed := self.hard_starts.review():
            self._per_hard_start = HARD_START_SHARE * self.cost_scale
            self.end_levels_m = self._firm_end_levels = self.problem.end_levels_m + NOISY_END_M
        is_short = best.trace.levels_m[-1] < self.problem.end_levels_m - END_SLACK_M
        if is_short.sum() > 1 and not self._ends_met.all():
            least = HOPELESS_END_SHARE * charges.per_metre[~self._ends_met].min()
            per_metre = np.where(self._ends_met, charges.per_metre, least)
            has_changed |= (per_metre != charges.per_metre_at_end).any()
            charges.per_metre_at_end = per_metre
        if has_changed:
            self.best = self.runner_up = self._assess(best.speeds, best.trace)
        return has_changed

    def prefer_previous(self, outcome: Outcome) -> Outcome:
        """Charges for departing from the plan in force, and values the water left for the next.

        Returns that plan's outcome by the new charges.
        """
        problem, trace = self.problem, outcome.trace
        if trace is None:
            return outcome
        # Without this, a plan gains by timing a valve on its own rules to drain a tank at the end.
        at_1 = RunCosts(trace.energy_kwh, trace.energy_kwh, trace.pumped_m3, trace.pumped_m3)
        kwh_per_metre = worth_per_m3(problem.network, at_1) * problem.network.tank_areas_m2()
        self.end_worth = problem.soft_margins * max(self.prices.per_kwh.min(), 0) * kwh_per_metre
        if kwh_per_metre.any():
            self.per_metre_in_band = self.charges.per_metre_at(kwh_per_metre)
        hourly = problem.by_row(trace.power_kw.max(axis=0), 0.0)
        hourly = np.where(hourly > 0, hourly, hourly.mean()) * np.abs(self.prices.per_kwh).mean()
        self._start_charges = START_HOURS * hourly
        hours = (
            np.diff(problem.edges_s) / HOUR_S * np.exp(-problem.edges_s[:-1] / STEADINESS_FADE_S)
        )
        direction = np.where(from_actions(problem, problem.previous) > 0, -1, 1)
        self.change_costs = problem.steadiness * direction * hourly[:, None] * hours
        self.best = self.runner_up = self._assess(outcome.speeds, trace)
        return self.best

    def reweigh(self, index_worth: float) -> None:
        """Sets a new price on reliability, and forgets the best schedule at the old price."""
        self.index_worth, self.best, self.runner_up = index_worth, None, None

    @property
    def index_details(self) -> tuple[Detail, ...]:
        return ("demands", "efficiency") if self.index_worth else ()

    def index_scores(self, trace: Trace) -> Floats:
        """By state: the reliability index, with a stand-in for water age, which needs a run."""
        if self.index == "combined":
            return np.sqrt((0.7 * hydraulic_scores(trace) + 0.2) * pump_scores(trace))
        if self.index == "age":
            # Stored water is old water, so less of it stands in for a lower age.
            per_metre = self.charges.per_metre
            stored = trace.levels_m @ per_metre
            return np.asarray(
                -0.1 * stored / max(float(self.limits.high_levels_m @ per_metre), 1e-9)
            )
        return pump_scores(trace) if self.index == "pump" else hydraulic_scores(trace)

    @property
    def cost_scale(self) -> float:
        """About what a whole plan costs, even where prices are negative at times."""
        if self.best is None or self.best.trace is None or not self.problem.network.pumps:
            return self.charges.per_hour
        energy_kwh = self.best.trace.energy_kwh
        return float(
            max(abs(self.best.cost), 0.5 * energy_kwh * np.abs(self.prices.per_kwh).mean())
        )

    def spend(self, solves: float) -> None:
        """Counts hydraulic solves against the budget. Raises Spent only once there is a result."""
        self.evaluations += solves / self.solves_per_run
        if self.best is not None and self._may_stop and self.is_spent():
            raise Spent

    @contextlib.contextmanager
    def past_the_deadline(self) -> Iterator[None]:
        """For a few simulations that are worth more than a plan's being on time."""
        self._may_stop = False
        try:
            yield
        finally:
            self._may_stop = True

    def is_spent(self) -> bool:
        return (
            self.evaluations >= (self._in_force.evaluations or math.inf) or self.seconds_left() <= 0
        )

    def seconds_left(self) -> float:
        """Until the search must stop to leave time for verifying its plan."""
        has_fault = self.best is not None and self.may_fall_short(self.best)
        left_s = self.budget.seconds_left() - self._reserve_s - has_fault * self.shortfall_reserve_s
        return min(left_s, self._in_force.seconds_left())

    def may_fall_short(self, outcome: Outcome) -> bool:
        """A live plan's breach may be of a safety margin alone, which is no shortfall."""
        return outcome.is_unfit if self.problem.soft_margins else bool(outcome.breach)

    @property
    def _in_force(self) -> Budget:
        is_unfit = self.best is not None and self.best.is_unfit
        return self.looks[self.is_mending] if self.looks and is_unfit else self.budget

    def __call__(self, speeds: Floats) -> Outcome:
        self.spend(self.solves_per_run)
        problem, began = self.problem, time.perf_counter()
        self.engine.max_solves = self.engine.solves + int(MAX_SOLVES_FACTOR * self.solves_per_run)
        self.engine.max_unsolved = self.max_unsolved
        try:
            trace = self.engine.run(to_actions(problem, speeds), problem.horizon_s, *self._details)
            self.hard_starts.observe(speeds, trace)
            outcome = self._assess(speeds, trace)
        except SolverError:
            outcome = Outcome(speeds, math.inf, math.inf)
        reserve_s = RESERVED_RUNS[problem.soft_margins] * (time.perf_counter() - began)
        if self.best is None or outcome.rank < self.best.rank:  # the one that would be verified
            self.best, self._reserve_s = outcome, reserve_s
        if self.runner_up is None or outcome.rank[1] < self.runner_up.rank[1]:
            self.runner_up = outcome
        is_priced = self.prices is problem.prices and not self.best.breach
        self._progress.tell(self.evaluations, self.best.cost if is_priced else None)
        if self.on_outcome:
            self.on_outcome(outcome)
        return outcome

    def _assess(self, speeds: Floats, trace: Trace) -> Outcome:
        problem, charges = self.problem, self.charges
        cost = self._cost(speeds, trace)
        self._ends_met |= trace.levels_m[-1] >= self.end_levels_m
        stalled = charges.stalled(trace, speeds_in(problem, trace, speeds))
        faults = charges.by_rank(trace, stalled, self.firm_limits, self._firm_end_levels)
        faults += (on_operating := charges.operating_by_rank(trace, with_margins=True))
        # Anyone who replays the plan in plain EPANET would get nonsense from such a state on.
        faults[Rank.BALANCE] = charges.unbalanced(self._before_end(trace.unbalanced_s))
        breach, hard_breach = float(faults.sum()), 0.0
        extra, index = (self.change_costs * (speeds > 0)).sum(), 0.0
        if self._per_hard_start:
            extra += self._per_hard_start * self.hard_starts.made(speeds).sum()
        if self.wear.groups:
            extra += WEAR_CHARGE * charges.per_hour / len(speeds) * self.wear.uneven_hours(speeds)
        if problem.soft_margins:
            if breach:  # where margins conflict, the limits themselves come far ahead of them
                hard = charges.by_rank(trace, stalled, self._hard_limits)
                hard_breach = HARD_WEIGHT * float(hard.sum())
                faults = self._live_faults(trace, stalled, hard)
                faults[Rank.TARGETS] += on_operating.sum()
            starts = [len(start_slots(problem, k, row > 0)) for k, row in enumerate(speeds)]
            extra += self._soft_charges(trace, stalled) + self._start_charges @ starts
        if self.index:
            aged = trace
            if self._ageing:
                actions = to_actions(problem, speeds)
                aged = bounded_run(self._ageing, actions, problem.horizon_s, *NEEDS[self.index])
            index = reliability(aged, self.index, problem.age_hours)
            extra -= self.index_worth * index
        if not math.isfinite(cost + breach):
            return Outcome(speeds, math.inf, math.inf)
        worst = int((faults > 0).argmax()) if faults.any() else SOUND
        return Outcome(speeds, cost, breach, float(extra), index, trace, hard_breach, worst)

    def _live_faults(self, trace: Trace, stalled: Flags, hard: Floats) -> Floats:
        """By rank. A margin has a rank only in the first hours, and an outage reserve always."""
        charges, firm = self.charges, self.firm_limits
        faults = charges.operating_by_rank(trace, with_margins=False)
        if hard.any():
            faults += charges.by_rank(trace, stalled, self._hard_limits, until_s=URGENT_S)
            faults += charges.by_rank(trace, stalled, self._hard_limits.with_margins(DISTANT_SHARE))
        faults[Rank.BALANCE] = self._before_end(trace.unsolved_s)
        firm = replace(firm, may_fill=self.problem.limits.may_fill)
        faults[Rank.TARGETS] += charges.by_rank(trace, stalled, firm, until_s=URGENT_S).sum()
        if np.any(firm.outage_reserves_m):
            reserves = replace(firm.with_margins(0), firm_pressure_margins_m=0.0)
            faults[Rank.TARGETS] += charges.by_rank(trace, stalled, reserves).sum()
        return faults

    def _cost(self, speeds: Floats, trace: Trace) -> float:
        problem = self.problem
        cost = self.prices.energy_costs(trace.times_s, trace.power_kw).sum()
        if self.prices.peak_charge_per_kw:
            cost += self.prices.peak_cost(trace.peak_kw)
        if problem.operating.sources:
            cost += problem.operating.water_costs(trace).sum()
        if problem.start_costs:
            cost += count_starts(problem, trace, speeds) @ problem.costs_per_start
        return float(cost)

    def _soft_charges(self, trace: Trace, stalled: Flags) -> float:
        """Of a live plan: for where the tanks end, and for using a safety margin."""
        charges, levels_m = self.charges, trace.levels_m
        below_m = np.maximum(self.end_steps_m - levels_m[-1], 0).sum(axis=0)
        return float(
            below_m @ self.per_metre_in_band / max(len(self.end_steps_m), 1)
            - self.end_worth @ (levels_m[-1] - levels_m[0])
            + MARGIN_WEIGHT * charges.by_rank(trace, stalled, self.limits, self.end_levels_m).sum()
        )

    def _before_end(self, times_s: list[int]) -> int:
        return sum(at_s < self.problem.horizon_s for at_s in times_s)

    def shortages_m(self, trace: Trace) -> Floats:
        """By tank: the furthest that it is outside a limit, its end level included."""
        times, levels = trace.times_s[1:], trace.levels_m[1:]
        outside = np.maximum(
            self.limits.floors_m(times) - levels, levels - self.limits.ceilings_m(times)
        )
        return np.asarray(np.maximum(outside.max(axis=0), self.end_levels_m - levels[-1]).clip(0))

    def end_faults(self, levels_m: Floats) -> Floats:
        return np.asarray(
            np.maximum(self.end_levels_m - levels_m, 0) @ self.charges.per_metre_at_end
        )


def _never_free(problem: PumpProblem) -> Prices:
    """Where electricity is free the search still uses the least, after any other cost."""
    prices, token = problem.prices, problem.token_price_per_kwh
    return replace(prices, per_kwh=np.full(prices.per_kwh.shape, token)) if token else prices
