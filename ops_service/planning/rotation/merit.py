"""How good a timetable is, from the sum of its hours' vectors. Higher is better.

The unit is the logarithm of the uniformity, so a charge of 0.01 is worth about 1% of uniformity.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ops_service.planning.figures import Fairness
from ops_service.planning.rotation.evaluation import Evaluator
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.action_timetable import Timetable

# The values here, and the unnamed factors in this module, were chosen by judgement.
STRICT, ANY_BREACH = 200.0, 0.05
"""In the final choice: the charge for each unit of breach (see `Merit.of`), and for having any."""
FIRM_RESERVE = 0.3
"""Using this last share of the reserve of water is a breach."""
RESERVE_WEIGHT = 3.0
"""The charge for using the rest of the reserve, for each whole day's demand of it."""
PER_FAULT_HOUR = 0.05
"""The charge for each of the faults that `Evaluator.vectors` counts."""
BELOW_TURNS_WEIGHT = 20.0
"""The further weight of any uniformity lost against equal turns, where those must be beaten."""
PER_SWITCH, PER_SWITCH_LIVE = 2e-6, 3e-4
"""The charge for switching a group: a tie-break offline, and more where real valves must move."""
SHARE_OFFSET = 0.05
"""Added to the lowest share, so that its logarithm stays finite at 0."""
PER_ANNOUNCED_HOUR = 0.15
"""The least charge for changing an announced hour of all the groups."""
REVISED_SHARE = 0.01
"""The share of the charge for such changes that is left once the water available has changed."""


class Merit:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, problem, scenario = evaluator, evaluator.problem, evaluator.scenario
        self.wanted_m3 = evaluator.wanted_m3.sum(axis=0) + 1e-12
        by_day = np.bincount(
            evaluator.rules.days, evaluator.wanted_m3.sum(axis=1), len(problem.allowances)
        )
        self.available_m3 = np.array(
            [a.share * m3 + a.extra_m3 for a, m3 in zip(problem.allowances, by_day, strict=True)]
        )
        self._day_m3 = max(by_day.sum() * 86_400 / scenario.horizon_s, 1e-9)
        kept = problem.reserve * (self.available_m3 + [a.used_m3 for a in problem.allowances]).clip(
            0
        )
        self._firm = (self.available_m3 - FIRM_RESERVE * kept + 1e-6 * by_day).tolist()
        self._soft = (self.available_m3 - kept + 1e-6 * by_day).tolist()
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

        self._announced, self._change_costs = self._read_announcement()
        self.row_cost = lru_cache(maxsize=200_000)(self._row_cost)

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
        for used, firm, soft in zip(
            total[evaluator.used].tolist(), self._firm, self._soft, strict=True
        ):
            breach += max(used - firm, 0) / self._day_m3
            worth -= RESERVE_WEIGHT * max(min(used, firm) - soft, 0) / self._day_m3
        return worth, breach

    def require_better_than(self, total: Floats) -> None:
        """From now on, a timetable should beat this one on uniformity and on the lowest share."""
        scores = np.maximum(total[self._evaluator.scores] + self._past_scores, 1e-5)
        self.least_log_uniformity = float(np.log(scores).mean()) + 3e-4
        self.floor = float((total[self._evaluator.water] / self.wanted_m3).min()) - 1e-9

    def strict(self, total: Floats, rows: list[int]) -> float:
        """The merit by which the final choice is made."""
        worth, breach = self.of(total)
        costs = sum(self.row_cost(group, row) for group, row in enumerate(rows))
        return worth - costs - STRICT * breach - ANY_BREACH * (breach > 0)

    def is_affordable(self, total: Floats) -> bool:
        return bool((total[self._evaluator.used] <= self._soft).all())

    def fairness(self, total: Floats) -> Fairness:
        scores, water = total[self._evaluator.scores], total[self._evaluator.water]
        return Fairness(
            uniformity=round(math.exp(np.log(np.maximum(scores, 1e-12)).mean()), 5),
            supplied_share=round(water.sum() / self.wanted_m3.sum(), 5),
            lowest_share=round(((water + 1e-12) / self.wanted_m3).min(), 5),
        )

    def with_announced(self, rows: list[int]) -> list[int]:
        """These rows, with the announced hours put in where the rules allow it."""
        known = (1 << len(self._change_costs)) - 1
        return [
            next(
                each
                for each in (told & known | row & ~known, told, row)
                if self._evaluator.rules.allows(each, past)
            )
            for row, told, past in zip(rows, self._announced, self._evaluator.pasts, strict=True)
        ]

    def changed_hours(self, rows: list[int]) -> int:
        known = (1 << len(self._change_costs)) - 1
        return sum(
            ((a ^ b) & known).bit_count() for a, b in zip(rows, self._announced, strict=True)
        )

    def _read_announcement(self) -> tuple[list[int], list[list[float]]]:
        """The rows, and by announced hour and group what a change costs."""
        evaluator, problem, scenario = (
            self._evaluator,
            self._evaluator.problem,
            self._evaluator.scenario,
        )
        told, names = (
            Timetable(scenario.model, problem.announced),
            list(scenario.model.supply_zones),
        )
        group_of = np.append(evaluator.group_of, -1)[scenario.model.supply_zone_of]
        rows, costs = [evaluator.rules.always] * evaluator.groups, []
        for hour, at_s in enumerate(scenario.edges_s[:-1]):
            if at_s >= problem.announced_until_s:
                break
            for zone in told.at(at_s).zones_off:
                if (group := evaluator.group_of[names.index(zone)]) >= 0:
                    rows[group] &= ~(1 << hour)
            water = np.bincount(group_of + 1, evaluator.wanted_m3[hour], evaluator.groups + 1)[1:]
            # More than any gain in fairness or reserve, and less than breaking a limit.
            binding = (
                PER_ANNOUNCED_HOUR / evaluator.groups + 3 * RESERVE_WEIGHT * water / self._day_m3
            )
            soon = 1 + 0.5 * math.exp(-at_s / 21_600)
            costs.append((binding * soon * (REVISED_SHARE if problem.revised else 1)).tolist())
        return rows, costs

    def _row_cost(self, group: int, row: int) -> float:
        changed = row ^ self._announced[group]
        cost = sum(costs[group] for h, costs in enumerate(self._change_costs) if changed >> h & 1)
        per_switch = PER_SWITCH if self._evaluator.problem.cyclic else PER_SWITCH_LIVE
        return cost + per_switch * (row ^ row >> 1).bit_count()
