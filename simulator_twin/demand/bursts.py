"""Watches one zone's hourly demand for a sudden rise that stays.

The test is a one-sided cumulative sum (CUSUM). Each hour's excess over the usual demand is measured
in standard deviations, and what lies beyond an allowance is added to a sum that never falls below
zero. A burst is reported when the sum reaches a threshold.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from simulator_twin.demand.calendar import Calendar
from simulator_twin.demand.high_demand import LONGEST_HOURS, HighDemandWatch

# The thresholds were set with BattLeDIM's L-Town record in view; see docs/reference/benchmarks.md.
ALLOWANCE, MOST_PER_HOUR, ALARM_AT = 2.0, 2.0, 5.0
"""In standard deviations: the CUSUM's allowance, the most that one hour adds, and its threshold. So
an alarm takes at least three hours, however large the excess.
"""
LEAST_SHARE = 0.05
"""The smallest burst to report, as a share of the zone's mean demand."""

# The rest were chosen by judgement.
LIKE_DAYS = 5
"""The usual demand is the median over this many days of the same kind: working days or rest days.
"""
UNLIKE_DAYS_FACTOR = 3.0
"""Widens the standard deviation while only days of the other kind have been seen."""
FIRST_SPREAD = 0.2
"""The standard deviation as a share of the mean demand, until there are errors to learn from."""
PRIOR_HOURS = 6
"""A prior standard deviation weighs as much as this many observed errors."""
MAX_ERROR_SPREADS = 3
"""Errors are clipped to this many standard deviations before they are learned from."""
DEMAND_HOURS, ERROR_HOURS, MEAN_HOURS = 24 * 21, 24 * 14, 48
"""How many hours are kept of demands and of errors, and how many make the zone's mean demand."""
SIZE_HOURS = 3
"""A burst's size is the mean excess of this many latest hours."""
MAX_PENDING_HOURS = 24
"""A rise that has raised no alarm in this time is learned as usual."""
REPAIRED_SHARE, REPAIRED_AFTER_HOURS = 0.6, 6
"""The latest burst is repaired once demand has fallen by this share of it, for so long in a row."""
FORGOTTEN_AFTER = timedelta(days=14)
"""A burst this old is no longer reported, and its flow counts as usual."""
SAME_WITHIN = timedelta(hours=6)
"""Two bursts that began so near each other are taken to be one."""
DAY = timedelta(days=1)


@dataclass(frozen=True)
class Burst:
    zone: str
    since: datetime
    size_lps: float
    district: str | None = None
    """The metered one whose water balance shows it."""

    @property
    def text(self) -> str:
        where = f"{self.district} of {self.zone}" if self.district else self.zone
        return (
            f"possible burst in {where}: {self.size_lps:.1f} L/s more than forecast "
            f"since {self.since:%Y-%m-%d %H:%M} UTC"
        )


class Hour(NamedTuple):
    start: datetime
    clock_hour: int
    is_rest_day: bool
    demand_lps: float
    pattern_lps: float
    """What the file's patterns say."""


def hour_of(calendar: Calendar, start: datetime, demand_lps: float, pattern_lps: float) -> Hour:
    day, clock_hour = divmod(int(calendar.local_hours(np.array([start.timestamp()]))[0]), 24)
    return Hour(start, clock_hour, bool(calendar.days(day, 1)[0][0] >= 5), demand_lps, pattern_lps)


class BurstWatch:
    """The CUSUM of one zone.

    It makes its own forecast, from earlier days alone. The planners' forecast follows the last few
    hours, and so would follow a burst. Known bursts are subtracted, so that a second one shows.
    """

    def __init__(self, zone: str, least_lps: float) -> None:
        self._zone, self._least_lps = zone, least_lps
        self.bursts: list[Burst] = []
        self.high_demand = HighDemandWatch()
        self.has_new_burst = False
        """One that is too recent for the forecast to have allowed for it."""
        self._known_lps = 0.0
        self._hours: deque[Hour] = deque(maxlen=DEMAND_HOURS)
        self._departures: deque[float] = deque(maxlen=24)
        self._errors: deque[tuple[int, float]] = deque(maxlen=ERROR_HOURS)
        self._pending: list[tuple[Hour, float, float]] = []
        """The hours that may be part of a burst or a repair, each with its departure and error.
        They are not learned from until they prove to be neither.
        """
        self._cusum, self._low_hours = 0.0, 0

    @property
    def is_ending(self) -> bool:
        """The latest burst's flow was gone in the last hour."""
        return bool(self._low_hours)

    def add(self, hour: Hour) -> None:
        hour = hour._replace(demand_lps=hour.demand_lps - self._known_lps)
        usual, widening, foreseen = self._usual(hour)
        departure = hour.demand_lps - usual
        # A slow change is the weather's or the season's, so the last day's level is allowed for.
        excess = departure - float(np.median([*self._departures, 0.0]))
        self.high_demand.add(hour.demand_lps, hour.pattern_lps, excess)
        demands = [max(each.demand_lps, each.pattern_lps) for each in (*self._hours, hour)]
        mean_lps = float(np.mean(demands[-MEAN_HOURS:]))
        spread = widening * self._spread(hour.clock_hour, mean_lps)
        score = (excess - foreseen) / spread
        self._cusum = max(self._cusum + min(score - ALLOWANCE, MOST_PER_HOUR), 0.0)
        most = MAX_ERROR_SPREADS * spread
        self._pending.append((hour, departure, float(np.clip(excess, -most, most)) / widening))
        size = float(np.mean([d for _, d, _ in self._pending[-SIZE_HOURS:]])) + excess - departure

        low = bool(self.bursts) and excess < -REPAIRED_SHARE * self.bursts[-1].size_lps
        self._low_hours = (self._low_hours + 1) * low
        if self._cusum >= ALARM_AT and size >= max(self._least_lps, LEAST_SHARE * mean_lps):
            self.bursts.append(Burst(self._zone, self._pending[0][0].start, size))
            self._known_lps += size
            self._cusum, self._pending = 0.0, []
        elif self._low_hours >= REPAIRED_AFTER_HOURS:
            self._known_lps -= self.bursts.pop().size_lps
            self._low_hours, self._pending = 0, []
        elif not (self._cusum or low) or len(self._pending) >= MAX_PENDING_HOURS:
            for each, its_departure, error in self._pending:
                self._hours.append(each)
                self._departures.append(its_departure)
                self._errors.append((each.clock_hour, error))
            self._cusum, self._pending = 0.0, []
        self.bursts = [each for each in self.bursts if hour.start - each.since < FORGOTTEN_AFTER]
        recent = timedelta(hours=LONGEST_HOURS)
        self.has_new_burst = any(hour.start - each.since < recent for each in self.bursts)

    def withdraw(self, burst: Burst) -> None:
        """Its excess has proved to be no demand, so the hours since it began are forgotten."""
        self.bursts.remove(burst)
        self._known_lps -= burst.size_lps
        while self._hours and self._hours[-1].start >= burst.since:
            self._hours.pop()
            self._errors.pop()
            if self._departures:
                self._departures.pop()
        self._cusum, self._low_hours, self._pending = 0.0, 0, []

    def _usual(self, hour: Hour) -> tuple[float, float, float]:
        """The demand to expect. While that rests on few days, also a factor that widens its spread,
        and how much more the patterns foresee for this day than for those. What this day of the
        week has always drawn is foreseen too.
        """
        same_hour = [each for each in self._hours if each.clock_hour == hour.clock_hour]
        alike = [each for each in same_hour if each.is_rest_day == hour.is_rest_day]
        days = (alike or same_hour)[-LIKE_DAYS:]
        if not days:
            return hour.pattern_lps, 1.0, 0.0
        widening = (1 + 1 / len(alike)) ** 0.5 if alike else UNLIKE_DAYS_FACTOR
        usual, pattern = np.median([(each.demand_lps, each.pattern_lps) for each in days], axis=0)
        foreseen = max(hour.pattern_lps - pattern, 0) * (len(alike) < LIKE_DAYS)
        weekly = [e.demand_lps for e in alike if round((hour.start - e.start) / DAY) % 7 == 0]
        return float(usual), widening, float(max(foreseen, min(weekly, default=usual) - usual))

    def _spread(self, clock_hour: int, mean_lps: float) -> float:
        """The standard deviation of the excess at this clock hour and the two beside it, in L/s.

        With few errors it leans on that of all hours, which in turn leans on FIRST_SPREAD.
        """
        hours, errors = np.array(self._errors).reshape(-1, 2).T
        prior = PRIOR_HOURS * (FIRST_SPREAD * mean_lps) ** 2
        overall = (errors @ errors + prior) / (len(errors) + PRIOR_HOURS)
        near = errors[(hours - clock_hour + 1) % 24 <= 2]
        variance = (near @ near + PRIOR_HOURS * overall) / (len(near) + PRIOR_HOURS)
        return max(float(np.sqrt(variance)), 1e-6)
