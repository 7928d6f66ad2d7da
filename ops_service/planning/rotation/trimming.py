"""Fits a timetable to each day's water by moving its valves a few minutes sooner or later.

A day's trim runs from -1 to 1. At 1 every outage is as short as the leeway allows, and at -1 as
long. It is the same for all zones, so that none is favoured.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ops_service.planning.figures import Cut
from ops_service.planning.hourly_simulation import Scenario, bounded_run
from ops_service.planning.rotation.cuts import supply_actions, water_by_day_m3
from ops_service.planning.rotation.problem import RotationProblem
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace

TRAVEL_S = 60
"""A late move comes this much before the end of the leeway, since valves take a moment."""
REFINEMENTS = 2
LEAST_DAY_SHARE = 0.2
"""Of the demand. With less water, what is spare is reckoned as a share of this."""


@dataclass(frozen=True, eq=False)
class Trimmed:
    cuts: list[Cut]
    trace: Trace
    spare_shares: Floats
    """By day: what is left besides the reserve, as a share of the whole day's water."""


class Trimmer:
    """`settled_s` says, by zone, until when its inlets must move as `cuts` has them now."""

    def __init__(
        self,
        scenario: Scenario,
        problem: RotationProblem,
        cuts: Sequence[Cut],
        settled_s: Mapping[str, int],
    ) -> None:
        self._scenario, self._problem, self._settled_s = scenario, problem, settled_s
        self._cuts = sorted(cuts, key=lambda each: each.from_s)
        self._engine = Engine(scenario.model, scenario.conditions)

    def best(self) -> Trimmed:
        """Uses each day's water, but for the reserve, as nearly as the leeway allows."""
        low = np.zeros(len(self._problem.allowances))
        found = self.at(low)
        if not self._problem.leeway_s or not self._cuts:
            return found
        spare_low, high = found.spare_shares, np.sign(found.spare_shares)
        if self._problem.ends_mid_day:
            high[-1] = 0
        spare_high = self.at(high).spare_shares
        for _ in range(REFINEMENTS):  # false position
            crosses = spare_low * spare_high < 0
            part = spare_low / np.where(crosses, spare_low - spare_high, 1)
            trims = np.where(crosses, low + part * (high - low), high)
            spare = (found := self.at(trims)).spare_shares
            is_low = spare * spare_low > 0
            low, spare_low = np.where(is_low, trims, low), np.where(is_low, spare, spare_low)
            high, spare_high = np.where(is_low, high, trims), np.where(is_low, spare_high, spare)
        return found

    def at(self, trims: Sequence[float] | Floats) -> Trimmed:
        scenario, problem, cuts = self._scenario, self._problem, self._moved(trims)
        actions = supply_actions(scenario.model, cuts, scenario.horizon_s)
        trace = bounded_run(self._engine, actions, scenario.horizon_s, "demands")
        used, wanted = water_by_day_m3(problem, trace)
        whole = np.maximum(problem.whole_days_m3(wanted), LEAST_DAY_SHARE * wanted + 1e-9)
        return Trimmed(cuts, trace, (problem.usable_m3(wanted) - used) / whole)

    def _moved(self, trims: Sequence[float] | Floats) -> list[Cut]:
        """No move makes an outage too long, or a supply too short. A third of each outage stays, so
        that a short one still takes place.
        """
        problem, moved = self._problem, []
        back_s: dict[str, int] = {}

        def shift_s(cut: Cut, at_s: int, way: int) -> int:
            trim = trims[bisect_right(problem.midnights_s or (), at_s)]
            minutes = math.floor(trim * problem.leeway_s / 60 + 0.3)
            minutes = min(minutes, (cut.until_s - cut.from_s) // 180)
            return min(way * 60 * minutes, max(problem.leeway_s - TRAVEL_S, 0))

        for cut in self._cuts:
            settled_s = self._settled_s.get(cut.zone, -math.inf)
            refill_s, shut_s, open_s = problem.refill_s.get(cut.zone, 0), cut.shut_s, cut.open_s
            if shut_s >= settled_s:
                rested_s = min(back_s.get(cut.zone, -math.inf) + problem.min_supply_s, cut.from_s)
                shut_s = int(max(cut.from_s + shift_s(cut, cut.from_s, 1), rested_s, settled_s))
            if open_s >= settled_s:
                latest_s = max(shut_s + problem.max_outage_s, cut.until_s)
                until_s = min(cut.until_s + shift_s(cut, cut.until_s - 1, -1), latest_s)
                open_s = int(max(until_s - refill_s, settled_s, shut_s + 60))
            back_s[cut.zone] = open_s + refill_s
            moved.append(cut.model_copy(update={"shut_s": shut_s, "open_s": open_s}))
        return moved
