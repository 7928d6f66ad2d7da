"""How good a timetable is, from the sum of its hours' vectors. Higher is better.

The unit is the logarithm of the uniformity, so a charge of 0.01 is worth about 1% of uniformity.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ops_service.planning.figures import Fairness
from ops_service.planning.rotation.evaluation import Evaluator
from ops_service.planning.rotation.liveability import Liveability
from simulator_twin.arrays import Floats

# The values here, and the unnamed factors in this module, were chosen by judgement.
STRICT, ANY_BREACH = 200.0, 0.05
"""In the final choice: the charge for each unit of breach (see `Merit.of`), and for having any."""
PER_FAULT_HOUR = 0.05
"""The charge for each of the faults that `Evaluator.vectors` counts."""
BELOW_TURNS_WEIGHT = 20.0
"""The further weight of any uniformity lost against equal turns, where those must be beaten."""
SHARE_OFFSET = 0.05
"""Added to the lowest share, so that its logarithm stays finite at 0."""


class Merit:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, problem, scenario = evaluator, evaluator.problem, evaluator.scenario
        self.wanted_m3 = evaluator.wanted_m3.sum(axis=0) + 1e-12
        by_day = np.bincount(
            evaluator.rules.days, evaluator.wanted_m3.sum(axis=1), len(problem.allowances)
        ).astype(float)
        self.available_m3 = problem.available_m3(by_day)
        self.usable_m3 = problem.usable_m3(by_day) + 1e-6 * by_day
        self._usable = self.usable_m3.tolist()
        self._day_m3 = max(by_day.sum() * 86_400 / scenario.horizon_s, 1e-9)
        self.floor = problem.min_share
        """The share of its demand that every consumer must get."""
        self.least_log_uniformity = -math.inf
        """Falling below this is charged at BELOW_TURNS_WEIGHT."""

        # A zone's past is shared among its consumers as its coming demand and score are.
        model = scenario.model
        zone_of, pasts = model.supply_zone_of, [problem.past.get(z) for z in model.supply_zones]
        had, wanted, on_s = np.array(
            [(p.delivered_m3, p.wanted_m3, p.on_s) if p else (0, 0, 0) for p in [*pasts, None]]
        )[zone_of].T
        parts = self.wanted_m3 / np.bincount(zone_of, self.wanted_m3)[zone_of]
        self.everyone = evaluator.vectors(evaluator.unrotated, range(scenario.hours))
        self._had_m3, self._all_wanted_m3 = parts * had, parts * wanted + self.wanted_m3
        self._past_scores = (
            self.everyone.sum(axis=0)[evaluator.scores] * on_s / scenario.horizon_s + 1e-4
        )

        self.liveability = Liveability(evaluator)
        self.off_the_hour = lru_cache(maxsize=20_000)(self._off_the_hour)

    def of(self, total: Floats) -> tuple[float, float]:
        """The worth of the supply, and its breach of the limits.

        The breach is the water overdrawn, as a share of a day's demand, plus a quarter of the worst
        and the mean shortfall from the least share.
        """
        evaluator = self._evaluator
        shares = (total[evaluator.water] + self._had_m3) / self._all_wanted_m3
        scores = np.maximum(total[evaluator.scores] + self._past_scores, 1e-5)
        lowest = float(shares.min())
        log_uniformity = float(np.log(scores).sum()) / len(scores)
        worth = log_uniformity - PER_FAULT_HOUR * max(float(total[-1]), 0)
        worth -= BELOW_TURNS_WEIGHT * max(self.least_log_uniformity - log_uniformity, 0)
        worth += evaluator.problem.fairness * math.log(max(lowest, 0) + SHARE_OFFSET)
        breach = 0.0
        if lowest < self.floor:
            breach = (self.floor - lowest + float((self.floor - shares).clip(0).mean())) / 4
        for used, usable in zip(total[evaluator.used].tolist(), self._usable, strict=True):
            breach += max(used - usable, 0) / self._day_m3
        return worth, breach

    def require_better_than(self, total: Floats) -> None:
        """From now on, a timetable should beat this one; see `cuts.beats`."""
        scores = np.maximum(total[self._evaluator.scores] + self._past_scores, 1e-5)
        self.least_log_uniformity = float(np.log(scores).mean()) + 3e-4
        if not self._evaluator.problem.min_share:
            self.floor = float((total[self._evaluator.water] / self.wanted_m3).min()) - 1e-9

    def strict(self, total: Floats, rows: list[int]) -> float:
        """The merit by which the final choice is made."""
        worth, breach = self.of(total)
        return worth - self.liveability.of(rows) - STRICT * breach - ANY_BREACH * (breach > 0)

    def is_affordable(self, total: Floats) -> bool:
        return bool((total[self._evaluator.used] <= self.usable_m3).all())

    def fairness(self, total: Floats) -> Fairness:
        scores, water = total[self._evaluator.scores], total[self._evaluator.water]
        return Fairness(
            uniformity=round(math.exp(np.log(np.maximum(scores, 1e-12)).mean()), 5),
            supplied_share=round(water.sum() / self.wanted_m3.sum(), 5),
            lowest_share=round(((water + 1e-12) / self.wanted_m3).min(), 5),
        )

    def own_part(self, group: int, hour: int) -> Floats:
        """About what supplying a group for an hour adds, going by a day without rotation."""
        evaluator, whole = self._evaluator, self.everyone[hour]
        inside = np.append(evaluator.group_of, -1)[evaluator.scenario.model.supply_zone_of] == group
        part = np.zeros(len(whole))
        for kind in (evaluator.scores, evaluator.water):
            part[kind] = whole[kind] * inside
        share = part[evaluator.water].sum() / max(whole[evaluator.water].sum(), 1e-12)
        part[evaluator.used] = share * whole[evaluator.used]
        return part

    def _off_the_hour(self, group: int, row: int) -> Floats:
        """About what a row gains within its hours off, from the leeway and from refilling."""
        evaluator, problem = self._evaluator, self._evaluator.problem
        zones = zip(evaluator.scenario.model.supply_zones, evaluator.group_of, strict=True)
        refill_s = next(problem.refill_s.get(zone, 0) for zone, own in zones if own == group)
        gain, hours = np.zeros(self.everyone.shape[1]), evaluator.rules.hours
        for hour in (hour for hour in range(hours) if not row >> hour & 1):
            begins, ends = (row >> (hour + way) % hours & 1 for way in (-1, 1))
            if begins or ends:
                part = self.own_part(group, hour) / 3600
                gain += (begins + ends) * problem.leeway_s * part
                part[evaluator.scores] = 0
                gain += ends * refill_s * part
        return gain
