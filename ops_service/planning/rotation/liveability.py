"""What a timetable is charged for being hard to live with, in the unit of `Merit`."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ops_service.planning.rotation.evaluation import Evaluator, transposed
from simulator_twin.network.elements import DAY_S

LEAST_PER_SWITCH = 2e-6
"""A tie-break."""


class Liveability:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, problem, scenario = evaluator, evaluator.problem, evaluator.scenario
        self._weights, edges = problem.preferences, np.array(scenario.edges_s)
        middles_s = (edges[:-1] + edges[1:]) / 2
        wake_s, sleep_s = self._weights.waking_hours_s
        awake_s = (sleep_s - wake_s) % DAY_S or DAY_S
        is_waking = (problem.clock_s + middles_s - wake_s) % DAY_S < awake_s
        self._waking = sum(1 << int(hour) for hour in np.flatnonzero(is_waking))
        self._waking_hours, self._groups = awake_s / 3600, max(evaluator.groups, 1)

        self.usual: list[int] | None = None
        """The rows that people are used to."""
        if problem.usual is not None:
            self.usual = [evaluator.rules.always] * evaluator.groups
            group_of = dict(zip(scenario.model.supply_zones, evaluator.group_of, strict=True))
            for cut in problem.usual:
                if (group := group_of.get(cut.zone, -1)) >= 0:
                    for hour in np.flatnonzero(
                        (edges[1:] > cut.from_s) & (edges[:-1] < cut.until_s)
                    ):
                        self.usual[group] &= ~(1 << int(hour))
        self.of_row = lru_cache(maxsize=200_000)(self._of_row)

    def of(self, rows: list[int]) -> float:
        patterns = transposed(rows, self._evaluator.scenario.hours)
        of_rows = sum(self.of_row(group, row) for group, row in enumerate(rows))
        return of_rows + sum(map(self.of_hour, patterns))

    def of_hour(self, pattern: int) -> float:
        """By the square of the share of the zones that are off, so that they take turns."""
        off = (self._evaluator.groups - pattern.bit_count()) / self._groups
        return self._weights.stagger * off**2 / 24

    def _of_row(self, group: int, row: int) -> float:
        """Waking hours count by their square, so that no zone is left with the night alone."""
        weights, rules = self._weights, self._evaluator.rules
        switches = sum(first >= 0 for _, first, _ in rules.runs(row, self._evaluator.pasts[group]))
        cost = weights.per_operation * switches
        cost += weights.waking * ((self._waking & ~row).bit_count() / self._waking_hours) ** 2
        if self.usual is not None:
            cost += weights.same_hours * (row ^ self.usual[group]).bit_count() / 24
        return cost / self._groups + LEAST_PER_SWITCH * switches
