"""Simulates timetables for a search.

What an hour achieves is one vector, so that a timetable's is the sum of its hours': each
consumer's score, each consumer's water, the water used on each day, and the limits broken.
An hour's pattern is an integer whose bit g says that group g is supplied.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.figures import Cut
from ops_service.planning.hourly_simulation import Hours, Scenario, Stretch
from ops_service.planning.limits import DRY_M
from ops_service.planning.parallel_search import Progress
from ops_service.planning.rotation.cuts import scores_once_full
from ops_service.planning.rotation.grouping import group_zones, never_cut
from ops_service.planning.rotation.problem import RotationProblem, ZonePast
from ops_service.planning.rotation.rules import Rules
from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.action_timetable import Timetable
from simulator_twin.network.elements import HOUR_S

# These were chosen by judgement. An hour with a pressure x metres short is log(1 + x) faults.
PRIORITY_FAULT = 20.0
"""Faults for each hour that a priority consumer is without water."""
LOW_TANK_FAULT = 0.1
"""Faults for each tank that ends an hour at its low level."""


def transposed(rows: Sequence[int], count: int) -> list[int]:
    """Rows by group as patterns by hour, or the reverse."""
    return [sum((row >> k & 1) << g for g, row in enumerate(rows)) for k in range(count)]


class Evaluator:
    def __init__(
        self, scenario: Scenario, problem: RotationProblem, budget: Budget, rng: np.random.Generator
    ) -> None:
        self.scenario, self.problem, self.budget = scenario, problem, budget
        model, network = scenario.model, scenario.network
        self.hours, self.rules = Hours(scenario), Rules(problem, scenario.edges_s)
        self.evaluations, self._progress = 0.0, Progress()
        self.whole_run_s = 0.0
        """What the latest run with outages took. Emptying zones can be far slower to solve."""
        count, days = len(network.consumers), len(problem.allowances)
        self.scores, self.water = slice(0, count), slice(count, 2 * count)
        self.used = slice(2 * count, 2 * count + days)
        self._priority = np.isin(network.consumers, [network.nodes[n] for n in problem.priority])

        self._inlets: dict[str, list[int]] = {}
        for k, zone in enumerate(model.supply_zones.values()):
            for inlet in zone.inlets:
                self._inlets.setdefault(inlet, []).append(k)
                self.hours.engine.take_over(network.links[inlet])
        given = Timetable(model, scenario.conditions.given)
        self._when_open = [
            {
                inlet: given.at(at_s).positions.get(inlet, network.open_position(inlet))
                for inlet in self._inlets
            }
            for at_s in scenario.edges_s[:-1]
        ]
        everyone = np.ones(len(model.supply_zones), dtype=bool)
        self.unrotated = self.hours.whole(lambda hour: self._supply(hour, everyone), keep=True)
        self.wanted_m3 = self.unrotated.totals(self.unrotated.trace.wanted_lps.clip(0)) / 1000
        """By hour and consumer."""

        free = ~never_cut(model, problem.priority)
        free &= [zone not in problem.always_on for zone in model.supply_zones]
        self.group_of = np.where(free, np.cumsum(free) - 1, -1)
        if not problem.past:
            self.group_of = group_zones(model, free, self.unrotated.trace, rng)
        self.groups = int(self.group_of.max(initial=-1)) + 1
        names = dict(zip(self.group_of.tolist(), model.supply_zones, strict=True))
        self.pasts = [problem.past.get(names[g], ZonePast()) for g in range(self.groups)]
        self.is_on_the_hour = not (problem.leeway_s or any(problem.refill_s.values()))
        """Whether inlets move only where a timetable's hours change."""

    def is_spent(self) -> bool:
        self._progress.tell(self.evaluations)
        allowed = self.budget.evaluations or math.inf
        return self.evaluations >= allowed or self.is_out_of_time()

    def is_out_of_time(self) -> bool:
        """Another run would end after the deadline."""
        return self.budget.seconds_left() <= self.whole_run_s

    def zones_on(self, pattern: int) -> Flags:
        return np.array([*(pattern >> g & 1 for g in range(self.groups)), 1], bool)[self.group_of]

    def cuts(self, rows: Sequence[int]) -> list[Cut]:
        outages = [self.rules.outages(*each) for each in zip(rows, self.pasts, strict=True)]
        return [
            self.problem.cut(zone, *span)
            for zone, group in zip(self.scenario.model.supply_zones, self.group_of, strict=True)
            for span in (outages[group] if group >= 0 else ())
        ]

    def whole(self, rows: Sequence[int]) -> Floats:
        """Each hour's vector. Later calls of `hour` start from this run's states."""
        self.evaluations += 1
        began = time.perf_counter()
        try:
            return self._whole(rows)
        finally:
            self.whole_run_s = time.perf_counter() - began

    def _whole(self, rows: Sequence[int]) -> Floats:
        hours, patterns = range(self.scenario.hours), transposed(rows, self.scenario.hours)
        if self.is_on_the_hour:
            stretch = self.hours.whole(lambda h: self._supply(h, self.zones_on(patterns[h])), True)
            return self.vectors(stretch, hours)
        cuts = self.cuts(rows)
        return self.vectors(self.hours.whole(partial(self._follow, cuts), True), hours, cuts)

    def hour(
        self, hour: int, pattern: int, level_offsets_m: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Its vector, and the tank levels that it ends with."""
        self.evaluations += 1 / self.scenario.hours
        zones_on = self.zones_on(pattern)
        stretch = self.hours.again([hour], lambda h: self._supply(h, zones_on), level_offsets_m)
        return self.vectors(stretch, [hour])[0], stretch.end_levels_m[0]

    def vectors(self, stretch: Stretch, hours: Sequence[int], cuts: Sequence[Cut] = ()) -> Floats:
        trace, limits = stretch.trace, self.scenario.limits
        rates = np.zeros((len(stretch.seconds), self.used.stop + 1))
        scores = scores_once_full(self.scenario.model, self.problem, cuts, trace, stretch.seconds)
        rates[:, self.scores] = scores / self.scenario.horizon_s
        rates[:, self.water] = water = trace.delivered_lps.clip(0) / 1000
        rates[:, self.used.start] = water.sum(axis=1)
        if self.problem.counts_leakage:
            rates[:, self.used.start] += trace.leakage_lps / 1000

        # A floor of 0 is no limit to plan for: no pressure means no score already.
        pressures, floors = trace.pressures_m(trace.network.consumers), limits.min_pressures_m
        room = np.where(floors > 0, pressures - floors - limits.pressure_margins_m, np.inf)
        room = trace.while_supplied(np.minimum(room, limits.max_pressure_m - pressures))
        faults = np.log1p(-room.min(axis=1, initial=0))
        faults += PRIORITY_FAULT * (pressures[:, self._priority] <= DRY_M).sum(axis=1)
        rates[:, -1] = faults / HOUR_S

        totals = stretch.totals(rates)
        totals[:, -1] += LOW_TANK_FAULT * limits.near_low(stretch.end_levels_m, 0.01).sum(axis=1)
        used, totals[:, self.used] = totals[:, self.used.start].copy(), 0
        totals[np.arange(len(totals)), [self.used.start + self.rules.days[h] for h in hours]] = used
        return totals

    def _follow(self, cuts: list[Cut], hour: int) -> list[tuple[int, Callable[[], None]]]:
        begin_s, end_s = self.scenario.edges_s[hour : hour + 2]

        def switch(at_s: int) -> None:
            off = {cut.zone for cut in cuts if cut.shut_s <= at_s < cut.open_s}
            self._supply(hour, np.array([z not in off for z in self.scenario.model.supply_zones]))

        switch(begin_s)
        moves = {at_s for cut in cuts for at_s in (cut.shut_s, cut.open_s)}
        return [(at_s, partial(switch, at_s)) for at_s in sorted(moves) if begin_s < at_s < end_s]

    def _supply(self, hour: int, zones_on: Flags) -> None:
        engine, network = self.hours.engine, self.scenario.network
        assert engine.supply_state is not None
        engine.supply_state.switch(zones_on)
        for inlet, zones in self._inlets.items():
            position = self._when_open[hour][inlet] if zones_on[zones].all() else 0.0
            engine.set_position(network.links[inlet], position)
