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
        self._shortest_s = 2 * problem.leeway_s + max(problem.refill_s.values(), default=0)
        """An outage must be longer, or its inlets would open before they shut."""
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
                continue
            is_long = length_s > problem.max_outage_s + OUTAGE_SLACK_S
            if (is_long or length_s <= self._shortest_s) if first >= 0 else is_long and not row & 1:
                return False
        if problem.max_operations is None:
            return True
        made = Counter(self.days[first] for _, first, _ in runs if first >= 0)
        made[0] += past.operations_today
        cuts = {self.days[first] for is_on, first, _ in runs if first >= 0 and not is_on}
        return all(made[day] <= problem.max_operations for day in cuts)

    def outages(self, row: int, past: ZonePast) -> list[tuple[int, int]]:
        """From when to when, leaving the leeway free at both ends. Around a day that repeats, one
        that spans its end comes at its start too.
        """
        problem, end_s, found = self._problem, self._edges_s[-1], []
        for is_on, first, length_s in self.runs(row, past):
            if is_on:
                continue
            if math.isinf(length_s):
                return [(0, end_s)]
            from_s = self._edges_s[first] if first >= 0 else -round(past.unchanged_for_s)
            until_s = from_s + round(length_s)
            if problem.cyclic or until_s < end_s:
                until_s -= problem.leeway_s
            if first >= 0:
                from_s += problem.leeway_s
                from_s += -(problem.clock_s + from_s) % 60 * (not problem.cyclic)
            found.append((from_s, until_s if first >= 0 else max(until_s, 0)))
            if problem.cyclic and until_s > end_s:
                found.insert(0, (from_s - end_s, until_s - end_s))
        return found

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
