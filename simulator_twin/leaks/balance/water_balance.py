"""Keeps each district's water balance, by the hour and by the day."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.demand.calendar import Calendar
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.leaks.districts import (
    District,
    district_of_nodes,
    meter_signs,
    zoned_by_district,
)
from simulator_twin.leaks.samples import HELD_FOR_S, Sample
from simulator_twin.network.elements import DAY_S, HOUR_S, Network
from simulator_twin.network.model import Model

# Chosen by judgement.
NIGHT, QUIETEST_HOURS = slice(0, 6), 2
"""The minimum night flow is the mean of the lowest hours between these local times."""
LEAST_HOURS, LEAST_NIGHT_HOURS = 20, 5
"""A day with fewer hours that are at least half metered has no figures."""
LEAST_USE_SHARE = 0.05
"""Nor has one on which a district used less than this share of its least in a week, since
a meter must be wrong.
"""
USUAL_NIGHT_SHARE, MOST_NIGHT_SHARE = 0.5, 2.0
"""See `night_shares`. The first is a night flow of a third of the mean."""


@dataclass(frozen=True, eq=False)
class BalanceDay:
    """Arrays run over the districts, and are NaN where too much of the day is missing."""

    day: int
    """Of the local calendar, counted from 1970."""
    start_s: float
    end_s: float
    used_lps: Floats
    """The mean inflow, less what flowed on and what the tanks gained: consumption and losses."""
    night_lps: Floats


def night_flows_lps(hourly_lps: Floats) -> Floats:
    """From flows by local hour and district."""
    night = hourly_lps[NIGHT]
    lowest = np.sort(night, axis=0)[:QUIETEST_HOURS].mean(axis=0)
    return np.where(np.isfinite(night).sum(axis=0) >= LEAST_NIGHT_HOURS, lowest, np.nan)


def night_shares(model: Model, districts: Sequence[District]) -> list[float]:
    """By district: its consumers' night flow on a working day, over what their mean is above that.

    It comes from the model's patterns, unless those are too flat to be real.
    """
    if not districts:
        return []
    network, times = model.network, model.network.times
    model, district_of_zone = zoned_by_district(model, district_of_nodes(network, districts))
    zones, step_s = Engine(model).zones, min(times.pattern_step_s, HOUR_S)
    assert zones is not None
    tuesday_s = np.arange(DAY_S, 2 * DAY_S, step_s) - times.start_clock_s
    by_zone = np.array([zones.unscaled_lps(at_s % times.cycle_s) for at_s in tuesday_s.tolist()])
    flows_lps = by_zone @ (district_of_zone[:, None] == np.arange(len(districts)))
    hourly_lps = np.array([each.mean(axis=0) for each in np.array_split(flows_lps, 24)])
    night_lps = night_flows_lps(hourly_lps)
    shares = night_lps / np.maximum(hourly_lps.mean(axis=0) - night_lps, 1e-9)
    return [
        float(share) if 0 <= share <= MOST_NIGHT_SHARE else USUAL_NIGHT_SHARE for share in shares
    ]


def used_litres(
    network: Network, districts: Sequence[District], signs: Floats, last: Sample, sample: Sample
) -> Floats:
    """By district, between two samples; NaN where a reading is missing. See `meter_signs`."""
    before_lps, now_lps = (
        np.where(signs != 0, signs * s.values, 0).sum(axis=1) for s in (last, sample)
    )
    levels = zip(network.tanks, last.levels_m, sample.levels_m, strict=True)
    gains_m3 = [tank.volume_m3(now) - tank.volume_m3(before) for tank, before, now in levels]
    stored_l = np.array([1000.0 * sum(gains_m3[k] for k in each.tanks) for each in districts])
    # A switch that is stamped like the sample may have come at any time since the last.
    seconds, since_s = sample.at_s - last.at_s, sample.at_s - (sample.switched_s or sample.at_s)
    share = min(since_s / seconds, 1) if since_s > 0 else 0.5
    return np.asarray(seconds * (share * now_lps + (1 - share) * before_lps) - stored_l)


class WaterBalance:
    def __init__(
        self,
        network: Network,
        sensors: Sequence[Sensor],
        districts: Sequence[District],
        calendar: Calendar,
    ) -> None:
        self._network, self._districts, self._calendar = network, districts, calendar
        self._signs = meter_signs(districts, sensors)
        self._last: Sample | None = None
        self._day: int | None = None
        self._start_s = 0.0
        self._recent_lps: list[deque[float]] = [deque(maxlen=7) for _ in districts]
        self._hours: dict[int, Floats] = defaultdict(lambda: np.zeros((2, len(districts))))
        """By local hour of the open day: the litres used, and the seconds that were metered."""

    def add(self, sample: Sample) -> BalanceDay | None:
        """Returns the day that has ended, if one has."""
        last, self._last = self._last, sample
        if last is None or (seconds := sample.at_s - last.at_s) <= 0:
            return None
        middle_s = sample.at_s - min(seconds, HOUR_S) / 2
        day, hour = divmod(int(self._calendar.local_hours(np.array([middle_s]))[0]), 24)
        ended = self._close(last.at_s) if self._day not in (None, day) else None
        if self._day != day:
            self._day, self._start_s = day, sample.at_s - min(seconds, HOUR_S)
        if seconds <= HELD_FOR_S:
            used_l = used_litres(self._network, self._districts, self._signs, last, sample)
            self._hours[hour] += np.where(np.isfinite(used_l), [used_l, seconds + 0 * used_l], 0)
        return ended

    def _close(self, end_s: float) -> BalanceDay:
        assert self._day is not None
        litres, seconds = np.array([self._hours[hour] for hour in range(24)]).transpose(1, 0, 2)
        self._hours.clear()
        is_seen = seconds >= HOUR_S / 2
        hourly_lps = np.where(is_seen, litres / np.maximum(seconds, 1), np.nan)
        used_lps = litres.sum(axis=0) / np.maximum(seconds.sum(axis=0), 1)
        used_lps[is_seen.sum(axis=0) < LEAST_HOURS] = np.nan
        night_lps = night_flows_lps(hourly_lps)
        for k, recent in enumerate(self._recent_lps):
            if used_lps[k] <= LEAST_USE_SHARE * min(recent, default=0):
                used_lps[k] = night_lps[k] = np.nan
            elif np.isfinite(used_lps[k]):
                recent.append(used_lps[k])
        return BalanceDay(self._day, self._start_s, end_s, used_lps, night_lps)
