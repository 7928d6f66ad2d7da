"""The rules on one zone's row of hours. A row is an integer whose bit h is hour h."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby

from ops_service.planning.rotation.problem import RotationProblem, ZonePast

OUTAGE_SLACK_S, SUPPLY_SLACK_S = 60, 600
"""By this much an outage may be too long, or a supply too short: valves take a moment to move, so
what was seen is a little off the hour. Chosen by judgement.
"""


class Rules:
    def __init__(self, problem: RotationProblem, edges_s: Sequence[int]) -> None:
        self._problem, self._edges_s, self.hours = problem, edges_s, len(edges_s) - 1
        self.days = [bisect_right(problem.midnights_s or (), at_s) for at_s in edges_s[:-1]]
        self.always = (1 << self.hours) - 1
        self.allows = lru_cache(maxsize=200_000)(self._allows)

    def runs(self, row: int, past: ZonePast) -> list[tuple[bool, int, float]]:
        """Each stretch of supply or outage: whether on, its first hour, and its length.

        One that is already under way has the first hour -1.
        """
        runs, hour = [], 0
        for is_on, group in groupby(bool(row >> h & 1) for h in range(self.hours)):
            end = hour + len(list(group))
            runs.append((is_on, hour, float(self._edges_s[end] - self._edges_s[hour])))
            hour = end
        if not self._problem.cyclic:
            before_s = runs.pop(0)[2] if runs[0][0] == past.is_on else 0
            return [(past.is_on, -1, past.unchanged_for_s + before_s), *runs]
        if len(runs) == 1:
            return [(runs[0][0], -1, math.inf)]
        if runs[0][0] == runs[-1][0]:
            runs[-1] = (*runs[-1][:2], runs[-1][2] + runs[0][2])
            return runs[1:]
        return runs

    def _allows(self, row: int, past: ZonePast) -> bool:
        """Supply at all hours is always allowed."""
        problem, runs = self._problem, self.runs(row, past)
        for k, (is_on, first, length_s) in enumerate(runs):
            if is_on:
                ends = problem.cyclic or k < len(runs) - 1
                if ends and length_s < problem.min_supply_s - SUPPLY_SLACK_S:
                    return False
            elif length_s > problem.max_outage_s + OUTAGE_SLACK_S and (first >= 0 or not row & 1):
                return False
        if problem.max_operations is None:
            return True
        made = Counter(self.days[first] for _, first, _ in runs if first >= 0)
        made[0] += past.operations_today
        cuts = {self.days[first] for is_on, first, _ in runs if first >= 0 and not is_on}
        return all(made[day] <= problem.max_operations for day in cuts)

    def even_rows(self, hours_on: int) -> Iterator[int]:
        """Rows with so many hours of supply in 24, spread evenly: the longest outages first."""
        longest = self._problem.max_outage_s // 3600
        off = 24 - hours_on
        for blocks in (
            range(math.ceil(off / longest), min(off, hours_on) + 1) if off and longest else ()
        ):
            day: list[bool] = []
            for k in range(blocks):
                day += [False] * ((k + 1) * off // blocks - k * off // blocks)
                day += [True] * (round((k + 1) * hours_on / blocks) - round(k * hours_on / blocks))
            yield sum(on << hour for hour, on in enumerate(day))

    def turned(self, day: int, shift: int) -> int:
        """A row that repeats these 24 hours, starting `shift` hours into them."""
        return sum((day >> (hour + shift) % 24 & 1) << hour for hour in range(self.hours))
