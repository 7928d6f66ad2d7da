"""Simulates valve settings for a search, and says how good they are in each period."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ops_service.planning.budget import Budget, Spent
from ops_service.planning.hourly_simulation import Arrange, Hours, Scenario, Stretch
from ops_service.planning.margins import PRESSURE_SLACK_M
from ops_service.planning.parallel_search import Progress
from ops_service.planning.pressure.problem import PressureProblem, Travel, Valve
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.action_timetable import Timetable
from simulator_twin.hydraulics.indices import npri_scores
from simulator_twin.network.toolkit import SolverError

# The values here, and the unnamed factors in this module, were chosen by judgement.
PER_METRE = 5.0
"""The penalty for each metre outside a limit, on a scale where the whole objective is about 1."""
END_DROP_SHARE = 0.25
"""Valves may leave a tank this share of its range lower than it would have ended."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each array has a row per period: an hour, or for fixed settings the whole horizon."""

    travels: Floats
    losses: Floats
    """Leakage as a share of the usual, or minus the NPRI; plus the charge for moving valves."""
    rooms_m: Floats
    """To each limit, negative if broken: consumers' pressures, then tanks' floors and ceilings."""
    merits: Floats
    """The loss plus the penalty for broken limits. Lower is better."""

    def or_better(self, other: Outcome) -> Outcome:
        """For each period, the better of the two."""
        take = other.merits < self.merits
        return Outcome(
            np.where(take[:, None], other.travels, self.travels),
            np.where(take, other.losses, self.losses),
            np.where(take[:, None], other.rooms_m, self.rooms_m),
            np.where(take, other.merits, self.merits),
        )


class Evaluator:
    """Hourly settings are tried all at once, each hour from the tank levels of a reference run."""

    def __init__(self, scenario: Scenario, problem: PressureProblem, budget: Budget) -> None:
        self.scenario, self.problem, self.budget = scenario, problem, budget
        self.hours = Hours(scenario, accuracy=1e-5)
        self.untouched = self.hours.whole(lambda _: None, keep=True)
        self._hour_s = np.diff(scenario.edges_s)
        leaks = self.untouched.totals(self.untouched.trace.leakage_lps)
        self._usual_leakage_lps = max(leaks.sum() / scenario.horizon_s, 1e-6)

        # A tank that the network's own rules take past a limit is only kept from doing worse.
        limits, levels = scenario.limits, self.untouched.end_levels_m
        ends = np.array(scenario.edges_s[1:])
        self._floors_m = np.minimum(limits.floors_m(ends) + 0.01, levels.min(axis=0) - 1e-3)
        self._ceilings_m = np.maximum(limits.ceilings_m(ends) - 0.01, levels.max(axis=0) + 1e-3)
        ranges = limits.high_levels_m - limits.low_levels_m
        self._floors_m[-1] = np.maximum(self._floors_m[-1], levels[-1] - END_DROP_SHARE * ranges)
        self._bounds_m = self._floors_m, self._ceilings_m

        self.extra_m = np.zeros(scenario.hours)
        """By hour: a further pressure margin, where only the whole run has shown a shortfall."""
        self.evaluations, self._progress = 0.0, Progress()
        self.valves: tuple[Valve, ...] = ()
        self.chosen: list[int] = []
        self.is_hourly = False
        self.choose_valves(problem.valves)
        self.choose_hours(None, problem.hourly)

    def choose_valves(self, valves: Sequence[Valve]) -> None:
        scenario, network = self.scenario, self.scenario.network
        for valve in self.valves:
            self.hours.engine.set_position(network.links[valve.id], self._standing(valve))
        self.valves = tuple(valves)
        self._links = [network.links[valve.id] for valve in valves]
        self.travel = Travel(valves, network, self.untouched.trace)
        before = Timetable(scenario.model, self.problem.previous)
        positions = [
            [before.at(at_s).positions.get(valve.id, self._standing(valve)) for valve in valves]
            for at_s in scenario.edges_s[:-1]
        ]
        self._present = self.travel.travels(np.array(positions))
        for link in self._links:
            self.hours.engine.take_over(link)

    def choose_hours(self, hours: Sequence[int] | None, hourly: bool = False) -> None:
        """Later evaluations are of these hours alone; None is all of them."""
        self.chosen, self.is_hourly = list(hours or range(self.scenario.hours)), hourly

    @property
    def present(self) -> Floats:
        """Where the valves are, or were last planned to be."""
        return self._present[self.chosen] if self.is_hourly else self._present[:1]

    def typical_hours(self) -> list[int]:
        """The hours of the least, the mean and the highest demand."""
        wanted = self.untouched.trace.demand_while_supplied_lps
        demands = (self.untouched.totals(wanted) / self._hour_s).round(6)
        return [int(k.argmin()) for k in (demands, np.abs(demands - demands.mean()), -demands)]

    def is_spent(self) -> bool:
        self._progress.tell(self.evaluations)
        allowed = self.budget.evaluations or math.inf
        return self.evaluations >= allowed or self.budget.seconds_left() <= 0

    def __call__(self, travels: Floats) -> Outcome:
        if self.is_spent():
            raise Spent
        self.evaluations += len(self.chosen) / self.scenario.hours
        apart = self.is_hourly or len(self.chosen) < self.scenario.hours
        arrange = self._arranger(travels)
        try:
            stretch = self.hours.again(self.chosen, arrange) if apart else self.hours.whole(arrange)
        except SolverError:
            return self._unsolvable(travels)
        bounds = self._bounds_m if apart else (self._floors_m, self._ceilings_m)
        losses, rooms = self._assess(stretch, self.chosen, bounds, self.extra_m)
        if not self.is_hourly:
            weights = self._hour_s[self.chosen]
            losses, rooms = np.array([losses @ weights / weights.sum()]), rooms.reshape(1, -1)
        losses = losses + self.problem.steadiness * ((travels - self.present) ** 2).mean(axis=1)
        merits = losses + PER_METRE * np.maximum(-rooms, 0).sum(axis=1)
        return Outcome(travels, losses, rooms, np.nan_to_num(merits, nan=np.inf))

    def in_full(self, travels: Floats) -> tuple[float, Floats]:
        """The merit over a whole run, which becomes the reference, and each hour's shortfall."""
        self.evaluations += 1
        every = list(range(self.scenario.hours))
        try:
            stretch = self.hours.whole(self._arranger(travels), keep=True)
        except SolverError:
            return math.inf, np.zeros(len(every))
        bounds = self._floors_m, self._ceilings_m
        losses, rooms = self._assess(stretch, every, bounds, 0 * self.extra_m)
        short = np.maximum(-rooms - PRESSURE_SLACK_M / 4, 0)

        # Each hour may use its share of the room that the tanks have from then on.
        levels = stretch.end_levels_m
        below, above = (
            np.minimum.accumulate(room[::-1])[::-1] / len(every)
            for room in (levels - self._floors_m, self._ceilings_m - levels)
        )
        self._bounds_m = levels - below, levels + above
        moved = self.problem.steadiness * ((travels - self.present) ** 2).mean()
        merit = losses @ self._hour_s / self.scenario.horizon_s + moved + PER_METRE * short.sum()
        pressures = short[:, : short.shape[1] - 2 * levels.shape[1]]
        return float(merit), pressures.max(axis=1, initial=0)

    def _standing(self, valve: Valve) -> float:
        network = self.scenario.network
        first = float(network.initial_positions[network.links[valve.id]])
        return self.scenario.conditions.positions.get(valve.id, first)

    def _arranger(self, travels: Floats) -> Arrange:
        rows, shut = self.travel.positions(travels).tolist(), self.scenario.shut
        by_hour = dict(zip(self.chosen, rows, strict=False)) if self.is_hourly else {}
        set_position = self.hours.engine.set_position

        def set_valves(row: list[float], closed: frozenset[str]) -> None:
            for valve, link, position in zip(self.valves, self._links, row, strict=True):
                if valve.id not in closed:
                    set_position(link, position)

        def arrange(hour: int) -> list[tuple[int, Callable[[], None]]]:
            """A valve that is opened within the hour takes the hour's setting then."""
            row, ((_, first), *later) = by_hour.get(hour, rows[0]), shut[hour].items()
            set_valves(row, first)
            return [(at_s, partial(set_valves, row, closed)) for at_s, closed in later]

        return arrange

    def _assess(
        self, stretch: Stretch, hours: list[int], bounds: tuple[Floats, Floats], extra_m: Floats
    ) -> tuple[Floats, Floats]:
        trace, limits = stretch.trace, self.scenario.limits
        if self.problem.objective == "leakage":
            rates = trace.leakage_lps / self._usual_leakage_lps
        else:
            rates = -npri_scores(trace)
        pressures = trace.pressures_m(trace.network.consumers)
        sides = [pressures - limits.min_pressures_m - limits.pressure_margins_m]
        if math.isfinite(limits.max_pressure_m):
            sides.append(limits.max_pressure_m - pressures)
        rooms = [stretch.least(trace.while_supplied(side)) - extra_m[hours, None] for side in sides]
        rooms += [stretch.end_levels_m - bounds[0][hours], bounds[1][hours] - stretch.end_levels_m]
        return stretch.totals(rates) / self._hour_s[hours], np.clip(np.hstack(rooms), -1e3, 1e3)

    def _unsolvable(self, travels: Floats) -> Outcome:
        network = self.scenario.network
        sides = 1 + math.isfinite(self.scenario.limits.max_pressure_m)
        width = sides * len(network.consumers) + 2 * len(network.tanks)
        rooms = np.zeros((len(self.chosen), width)).reshape(len(travels), -1)
        return Outcome(travels, np.zeros(len(travels)), rooms, np.full(len(travels), np.inf))
