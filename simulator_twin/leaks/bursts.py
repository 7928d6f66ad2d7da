"""Watches one zone's hourly demand for a sudden rise that stays."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

ALLOWANCE, MOST_PER_HOUR, ALARM_AT = 2.0, 2.0, 5.0
"""Each hour adds its excess beyond the allowance, in standard deviations, to a running sum."""

FIRST_SPREAD = 0.2
"""Of the mean demand, until there are errors to learn from."""

LEAST_SHARE = 0.05
LIKE_DAYS = 5
REPAIRED_AFTER_HOURS = 6
FORGOTTEN_AFTER = timedelta(days=14)


@dataclass(frozen=True)
class Burst:
    zone: str
    since: datetime
    size_lps: float

    @property
    def text(self) -> str:
        return (
            f"possible burst in {self.zone}: {self.size_lps:.1f} L/s more than forecast "
            f"since {self.since:%Y-%m-%d %H:%M} UTC"
        )


class Hour(NamedTuple):
    start: datetime
    clock_hour: int
    is_rest_day: bool
    demand_lps: float
    pattern_lps: float
    """What the file's patterns say."""


class BurstWatch:
    """Its forecast is made from earlier days alone: one that followed the last hours, as the
    planners' does, would follow a burst. Known bursts are taken off, so that a second one shows.
    """

    def __init__(self, zone: str, least_lps: float) -> None:
        self._zone, self._least_lps = zone, least_lps
        self.bursts: list[Burst] = []
        self._known_lps = 0.0
        self._hours: deque[Hour] = deque(maxlen=24 * 21)
        self._departures: deque[float] = deque(maxlen=24)
        self._errors: deque[tuple[int, float]] = deque(maxlen=24 * 14)
        self._run: list[tuple[Hour, float, float]] = []
        self._sum, self._low_hours = 0.0, 0

    def add(self, hour: Hour) -> None:
        hour = hour._replace(demand_lps=hour.demand_lps - self._known_lps)
        usual, doubt = self._usual(hour)
        departure = hour.demand_lps - usual
        # A slow change is the weather's or the season's, so the last day's level is allowed for.
        excess = departure - float(np.median([*self._departures, 0.0]))
        mean_lps = float(
            np.mean([max(each.demand_lps, each.pattern_lps) for each in (*self._hours, hour)][-48:])
        )
        spread = doubt * self._spread(hour.clock_hour, mean_lps)
        self._sum = max(self._sum + min(excess / spread - ALLOWANCE, MOST_PER_HOUR), 0.0)
        self._run.append((hour, departure, float(np.clip(excess, -3 * spread, 3 * spread)) / doubt))
        size = float(np.mean([d for _, d, _ in self._run[-3:]])) + excess - departure

        low = bool(self.bursts) and excess < -0.6 * self.bursts[-1].size_lps
        self._low_hours = (self._low_hours + 1) * low
        if self._sum >= ALARM_AT and size >= max(self._least_lps, LEAST_SHARE * mean_lps):
            self.bursts.append(Burst(self._zone, self._run[0][0].start, size))
            self._known_lps += size
            self._sum, self._run = 0.0, []
        elif self._low_hours >= REPAIRED_AFTER_HOURS:
            self._known_lps -= self.bursts.pop().size_lps
            self._low_hours, self._run = 0, []
        elif not (self._sum or low) or len(self._run) >= 24:  # it came to nothing, so it is usual
            for each, its_departure, error in self._run:
                self._hours.append(each)
                self._departures.append(its_departure)
                self._errors.append((each.clock_hour, error))
            self._sum, self._run = 0.0, []
        self.bursts = [each for each in self.bursts if hour.start - each.since < FORGOTTEN_AFTER]

    def _usual(self, hour: Hour) -> tuple[float, float]:
        """The demand to expect, and a factor on its spread for how little that rests on."""
        same_hour = [each for each in self._hours if each.clock_hour == hour.clock_hour]
        alike = [each for each in same_hour if each.is_rest_day == hour.is_rest_day]
        days = (alike or same_hour)[-LIKE_DAYS:]
        if not days:
            return hour.pattern_lps, 1.0
        return float(np.median([each.demand_lps for each in days])), (
            1 + 1 / len(alike)
        ) ** 0.5 if alike else 3.0

    def _spread(self, clock_hour: int, mean_lps: float) -> float:
        hours, errors = np.array(self._errors).reshape(-1, 2).T
        overall = (errors @ errors + 6 * (FIRST_SPREAD * mean_lps) ** 2) / (len(errors) + 6)
        near = errors[(hours - clock_hour + 1) % 24 <= 2]
        return max(float(np.sqrt((near @ near + 6 * overall) / (len(near) + 6))), 1e-6)
