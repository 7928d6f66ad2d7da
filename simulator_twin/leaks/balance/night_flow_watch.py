"""Watches one district's minimum night flow for leaks that are sudden or growing, and for repairs.

A leak adds as much by night as by day, and consumers do not. So the day's mean less its night flow
shows how much they drew, whatever the season, and from that what they drew at night. The rest of
the night flow is the loss.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.demand.calendar import Calendar
from simulator_twin.leaks.balance.trends import Trend, Turn, daily_noise, find_trend

# Chosen by judgement.
WINDOW_DAYS, LEAST_DAYS = 84, 9
USUAL_DAYS, USUAL_SPREADS, MEDIAN_SPREADS = 14, 2.5, 1.48
"""A day's draw is usual within so many standard deviations of the median of the like days so near.
The last is a normal standard deviation over the median departure.
"""
UNUSUAL_DAY_DOUBT, HOLIDAY_SHARE = 0.7, 0.05
"""The night's share of an unusual draw is doubted by the first. A holiday or a bridge day is
doubted by a share of the mean demand.
"""
LEAST_SHARE = 0.02
"""Of the mean demand: the smallest leak that meters of usual accuracy could show."""
SAME_WITHIN_DAYS, RECENT_DAYS = 4, 21
"""A step so near to a known one is the same, and an older one than the second is no news."""
GROWTH_DAYS, GROWTH_NOISES, STEADY_DAYS = 45, 2.0, 21
"""A growing leak must have added so many standard deviations of a night in the first. One that has
not grown for the last is done, so that more growth is a new leak.
"""
DOUBTED_FOR_DAYS = 3
"""Growth is believed once it has been seen for so long, and a leak is withdrawn once the record has
not borne it out for so long.
"""
WANDER_WEIGHT = 4
"""Over three weeks, a wander counts as so many times as much noise in each night."""


class Nights(NamedTuple):
    """Arrays run over the days. Flows are in L/s."""

    days: Ints
    flows: Floats
    losses: Floats
    doubts: Floats
    """Standard deviations of the losses, beyond the usual noise."""
    weekdays: Ints
    scale: float
    """The usual mean of a day."""


@dataclass(eq=False)
class Rise:
    """In a district's losses. Days are of the local calendar, counted from 1970."""

    day: int
    size_lps: float
    is_growing: bool
    seen_on: int
    """The last day on which the record bore it out or, if it is growing, on which it grew."""
    ended_on: int | None = None
    is_withdrawn: bool = False


class NightFlowWatch:
    def __init__(self, night_share: float, least_lps: float, calendar: Calendar) -> None:
        """`night_share` is the consumers' night flow, over what their mean is above that."""
        self._night_share, self._least_lps, self._calendar = night_share, least_lps, calendar
        self._days: dict[int, tuple[float, float]] = {}
        self._falls: list[int] = []
        self._growing_days, self._wander = 0, 0.0
        self.rises: list[Rise] = []

    @property
    def is_ready(self) -> bool:
        return len(self._days) >= LEAST_DAYS

    def loss_lps(self, used_lps: float, night_lps: float) -> float:
        return night_lps - self._night_share * (used_lps - night_lps)

    def add(self, day: int, used_lps: float, night_lps: float) -> None:
        if np.isfinite(used_lps + night_lps):
            self._days[day] = used_lps, night_lps
        self._days = {d: each for d, each in self._days.items() if day - WINDOW_DAYS < d <= day}

    def recent_losses(self) -> Nights | None:
        """Here each `doubts` is the whole standard deviation of a night's loss."""
        if len(self._days) < 2:
            return None
        nights = self._nights({})
        noise = daily_noise(nights.days, nights.losses, nights.scale)
        return nights._replace(
            doubts=np.hypot(nights.doubts, noise * (1 + WANDER_WEIGHT * self._wander))
        )

    def search(self, located_lps: Mapping[int, tuple[float, float]]) -> None:
        """`located_lps` is by day: the mean and night flows of leaks known otherwise."""
        if not self.is_ready:
            return
        days, night, losses, doubts, weekdays, scale = self._nights(located_lps)
        trend = find_trend(days, losses, weekdays, doubts, scale)
        self._wander = trend.wander
        least_lps, today = max(self._least_lps, LEAST_SHARE * scale), int(days[-1])
        steps = [turn for turn in trend.turns if turn.kind == "step"]
        for step in steps:
            if step.size < 0:
                self._take_fall(step, today)
            else:
                # A daytime draw that ends would also raise the loss, but not the night flow.
                has_risen = _rise(days, night, step.day) > step.size / 2
                self._take_rise(step, today, has_risen and step.size >= least_lps)
        self._take_growth(trend, days, night, least_lps)
        for rise in self._running():
            is_young = today - rise.day < RECENT_DAYS + DOUBTED_FOR_DAYS
            if is_young and not rise.is_growing and today - rise.seen_on >= DOUBTED_FOR_DAYS:
                rise.ended_on, rise.is_withdrawn = today, True

    def _nights(self, located_lps: Mapping[int, tuple[float, float]]) -> Nights:
        days = np.array(sorted(self._days))
        flows = [np.subtract(self._days[d], located_lps.get(d, (0, 0))) for d in days.tolist()]
        used, night = np.array(flows).T
        scale = max(float(np.median(np.abs(used))), 1e-3)
        kinds = self._calendar.days(int(days[0]), int(np.ptp(days)) + 1)
        weekdays, is_holiday, is_bridge = (each[days - days[0]] for each in kinds)
        losses, doubts = self._losses_lps(days, weekdays, used - night, night)
        doubts = np.hypot(doubts, HOLIDAY_SHARE * scale * (is_holiday | is_bridge))
        return Nights(days, night, losses, doubts, weekdays, scale)

    def _losses_lps(
        self, days: Ints, weekdays: Ints, draws: Floats, night: Floats
    ) -> tuple[Floats, Floats]:
        """And their doubts. One day's departure from the usual draw counts only as far as the
        nights have been seen to follow such departures, unless it is far out, as in a hot spell.
        """
        odd, odd_nights = (each - _usual(days, weekdays, each) for each in (draws, night))
        most = USUAL_SPREADS * MEDIAN_SPREADS * np.median(np.abs(odd[odd != 0])) if odd.any() else 0
        ordinary = odd.clip(-most, most)
        odd_nights = odd_nights.clip(*np.quantile(odd_nights, [0.1, 0.9]))
        followed = np.clip(
            ordinary @ odd_nights / (ordinary @ ordinary + 1e-9), 0, self._night_share
        )
        losses = night - self._night_share * (draws - ordinary) - followed * ordinary
        return losses, UNUSUAL_DAY_DOUBT * self._night_share * np.abs(odd - ordinary)

    def _running(self) -> list[Rise]:
        return [rise for rise in self.rises if rise.ended_on is None]

    def _take_rise(self, step: Turn, today: int, is_a_leak: bool) -> None:
        sudden = [rise for rise in self.rises if not rise.is_growing]
        if same := [rise for rise in sudden if abs(rise.day - step.day) <= SAME_WITHIN_DAYS]:
            if same[0].ended_on is None and step.day >= max(self._falls, default=0):
                same[0].day, same[0].size_lps = step.day, step.size
            same[0].seen_on = today
        elif is_a_leak and today - step.day <= RECENT_DAYS:
            self.rises.append(Rise(step.day, step.size, False, today))

    def _take_fall(self, step: Turn, today: int) -> None:
        """It ends the leaks that best add up to it, or none: it may be of one that was not seen."""
        is_known = any(abs(day - step.day) <= SAME_WITHIN_DAYS for day in self._falls)
        if is_known or today - step.day > RECENT_DAYS:
            return
        self._falls.append(step.day)
        running = [rise for rise in self._running() if rise.day < step.day]

        def misfit(rises: tuple[Rise, ...]) -> float:
            """A growing leak's size is the less sure, and two repairs in a day are rare."""
            gap = abs(sum(rise.size_lps for rise in rises) / -step.size - 1)
            return gap / (1 + any(rise.is_growing for rise in rises)) + 0.25 * len(rises)

        options = (each for count in range(4) for each in combinations(running[-10:], count))
        for rise in min(options, key=misfit):
            rise.ended_on = step.day

    def _take_growth(self, trend: Trend, days: Ints, night: Floats, least_lps: float) -> None:
        today, growing = int(days[-1]), [rise for rise in self.rises if rise.is_growing]
        last = growing[-1] if growing else None
        if last and last.ended_on is None and today - last.seen_on < STEADY_DAYS:
            grown = trend.grown(np.array([last.day - 1, today - 7, today]))
            if grown[2] - grown[1] > 0.02 * last.size_lps:
                last.seen_on = today
            if grown[2] - grown[0] > last.size_lps / 3:
                last.size_lps = float(grown[2] - grown[0])
            elif today - last.seen_on >= 2 * DOUBTED_FOR_DAYS:
                last.ended_on, last.is_withdrawn = today, True
            return
        first = max(today - GROWTH_DAYS, int(days[0]))
        if last and not last.is_withdrawn:
            first = max(first, last.ended_on or last.seen_on)
        grown = trend.grown(np.arange(first, today + 1))
        lowest = int(np.flatnonzero(grown == grown.min())[-1])
        size_lps = float(grown[-1] - grown[lowest])
        steps = [t for t in trend.turns if t.kind == "step"]
        smooth = night - sum(t.size * (days >= t.day) for t in steps)
        before = smooth[days <= first + lowest][-7:]
        has_risen = len(before) and np.median(smooth[-7:]) - np.median(before) > size_lps / 2
        is_growing = has_risen and size_lps >= max(least_lps, GROWTH_NOISES * trend.noise)
        self._growing_days = (self._growing_days + 1) * bool(is_growing)
        if self._growing_days >= DOUBTED_FOR_DAYS:
            self.rises.append(Rise(first + lowest + 1, size_lps, True, today))


def _usual(days: Ints, weekdays: Ints, values: Floats) -> Floats:
    """By day: the median of the nearest days of its kind."""
    kinds = np.maximum(weekdays, 4)
    apart = np.abs(days[:, None] - days)
    alike = (kinds[:, None] == kinds) & (apart <= np.where(kinds > 4, 2, 1)[:, None] * USUAL_DAYS)
    return np.asarray(np.nanmedian(np.where(alike, values, np.nan), axis=1))


def _rise(days: Ints, values: Floats, day: int) -> float:
    """Of the week from a day on, each against the same day a week or two before."""
    known = dict(zip(days.tolist(), values.tolist(), strict=True))
    pairs = ((d, d - 7 if d - 7 in known else d - 14) for d in range(day, day + 7) if d in known)
    rises = [known[d] - known[before] for d, before in pairs if before in known]
    return float(np.median(rises)) if rises else 0.0
