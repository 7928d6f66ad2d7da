"""Finds, locates and follows leaks, from the districts' water balance and from the pressures.

The pressures show most, where there are gauges. The night flows are watched for what they leave.
"""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.demand.calendar import Calendar
from simulator_twin.estimation.playback import Readings
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.estimation.tracker import Switch
from simulator_twin.leaks.balance.night_flow_watch import NightFlowWatch, Rise
from simulator_twin.leaks.balance.trends import LEVEL_SHARE, weekday_spreads
from simulator_twin.leaks.balance.water_balance import BalanceDay, WaterBalance, night_shares
from simulator_twin.leaks.coverage import Coverage
from simulator_twin.leaks.districts import District, district_of_links
from simulator_twin.leaks.leak import Leak
from simulator_twin.leaks.pressures.baseline import FAILURES, Baseline
from simulator_twin.leaks.pressures.changes import Change
from simulator_twin.leaks.pressures.night_rows import NightLoss
from simulator_twin.leaks.pressures.pressure_watch import PressureWatch
from simulator_twin.leaks.pressures.stretches import DAY_PERIODS, PERIOD_S, PeriodRecorder, Stretch
from simulator_twin.leaks.samples import Sample, Sampler, sampled_sensors
from simulator_twin.leaks.search_area import search_area
from simulator_twin.network.elements import DAY_S, Network
from simulator_twin.network.model import Model

# Chosen by judgement.
FIRST_PERIODS = 3 * DAY_PERIODS
"""The model is fitted to these, and any leak that runs in them passes for one of its errors."""
LASTING_PERIODS = 3
"""A draw is a leak once it has lasted so long, which a fire or a flushing does not."""
SURE_ENOUGH, LEAST_PROBABILITY, LONGEST_WAIT = 0.7, 0.25, timedelta(days=4)
"""A leak is reported once its search area is so likely, or after this wait. Under the second, its
area is not shown.
"""
SEEN_BY_GAUGES = 0.8
"""A rise in the night flow is put down to consumers if the gauges would have shown a leak of that
size on this share of the district's pipes.
"""
SAME_WITHIN = timedelta(days=5)
OVER_THE_SUPPLY, FASTEST_M_PER_S = 2.0, 10.0
"""No leak is larger than this multiple of its district's use, nor comes through its pipe faster."""


class LeakWatch:
    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor],
        districts: Sequence[District],
        calendar: Calendar,
        least_lps: float = 1.0,
        most_slopes: float = math.inf,
    ) -> None:
        """With more sensors times links than `most_slopes`, the pressures are left out."""
        self.sensors = sensors = sampled_sensors(sensors)
        self.districts, self.network = districts, model.network
        self._calendar, self._least_lps = calendar, least_lps
        self.district_of = district_of_links(model.network, districts)
        self._sampler = Sampler(model.network, sensors, districts)
        self.coverage = Coverage(sensors, calendar.zone)
        self._balance = WaterBalance(model.network, sensors, districts, calendar)
        self.night_flows = [
            NightFlowWatch(share, least_lps, calendar) for share in night_shares(model, districts)
        ]
        self.why_no_pressures = _why_no_pressures(model.network, sensors, most_slopes)
        self._periods = None if self.why_no_pressures else PeriodRecorder()
        self.model = model
        """The pressures are set against the one that it has when their first days are over."""
        self.pressures: PressureWatch | None = None
        """From when the model has been fitted to the first days."""
        self.days: list[BalanceDay] = []
        self._searched_days = 0
        self._leaks: dict[Change | Rise, Leak] = {}
        self._changes: list[Change] = []
        """Every leak that the pressures have shown, however small or old."""
        self._impossible: list[Change] = []
        self.probabilities: dict[int, Floats] = {}
        """By the number of a leak, and by link."""

    @property
    def leaks(self) -> list[Leak]:
        return sorted(self._leaks.values(), key=lambda leak: leak.number)

    @property
    def impossible_since(self) -> list[date]:
        """The days from which the pressures suggest a leak larger than the supply."""
        zone = self._calendar.zone
        return [_start_of(change.began).astimezone(zone).date() for change in self._impossible]

    @property
    def uses_pressures(self) -> bool:
        return self._periods is not None

    @property
    def is_due(self) -> bool:
        """A day has ended since the last search."""
        return len(self.days) > self._searched_days

    def note(
        self,
        at: datetime,
        readings: Readings,
        positions: Mapping[str, float],
        switches: Sequence[Switch] = (),
    ) -> None:
        self.add(self._sampler.sample(at, readings, positions, switches))

    def add(self, sample: Sample) -> None:
        """It only gathers, and is quick."""
        self.coverage.add(sample)
        if day := self._balance.add(sample):
            self.days.append(day)
        if self._periods:
            self._periods.add(sample)

    def search(self, now: datetime) -> None:
        new, self._searched_days = self.days[self._searched_days :], len(self.days)
        for k, watch in enumerate(self.night_flows):
            for day in new:
                watch.add(day.day, day.used_lps[k], day.night_lps[k])
        if self._periods and self.pressures is None:
            self._fit_first_days(self._periods.ended)
        if self._periods and self.pressures:
            ended, self._periods.ended = self._periods.ended, []
            self.pressures.search(ended, self._night_losses())
            self._changes += [c for c in self.pressures.probabilities if c not in self._changes]
            for change in self._changes:
                self._follow_change(change, now)
        for k, watch in enumerate(self.night_flows):
            watch.search(self._located_lps(k))
            for rise in watch.rises:
                self._follow_rise(rise, k, now)

    def _fit_first_days(self, periods: list[tuple[int, list[Stretch]]]) -> None:
        """If they cannot be fitted, the next day tries again."""
        del periods[: -FIRST_PERIODS - DAY_PERIODS]
        if len(periods) >= FIRST_PERIODS:
            given = self.model, self.sensors, self.districts, self._calendar.zone
            with contextlib.suppress(*FAILURES):
                baseline = Baseline(*given, [each for _, each in periods])
                self.pressures = PressureWatch(baseline, self.district_of, len(self.districts))

    def _night_losses(self) -> dict[int, list[NightLoss]]:
        """By the number of the period in which most of the night lies."""
        found: dict[int, list[NightLoss]] = defaultdict(list)
        for k, watch in enumerate(self.night_flows):
            if (nights := watch.recent_losses()) is None:
                continue
            spreads, level = (
                weekday_spreads(nights.weekdays, nights.scale),
                LEVEL_SHARE * nights.scale,
            )
            for n, day in enumerate(nights.days.tolist()):
                night = nights.losses[n], nights.doubts[n], nights.weekdays[n], spreads[n]
                number = round(self._midnight(day).timestamp() / PERIOD_S)
                found[number].append(NightLoss(k, *night, level))
        return found

    def _follow_change(self, change: Change, now: datetime) -> None:
        assert self.pressures is not None
        leak, sizes = self._leaks.get(change), np.array([*change.sizes.values()])
        if change in self.pressures.changes and change.size > self._most_lps(change):
            self._impossible += [change] * (change not in self._impossible)
            return
        if leak is None:
            recent = sizes[-LASTING_PERIODS:]
            if change.last is not None or change not in self.pressures.changes:
                return
            if np.median(recent) < self._least_lps or recent.min() < np.median(recent) / 3:
                return
            leak = self._from_night_flow(change) or self._new_leak(now)
        if leak.ended_at:
            return
        if change not in self.pressures.changes:
            self._leaks[change] = replace(leak, ended_at=now, is_withdrawn=True, lost_m3=0)
            return
        place = self.district_of[self.pressures.link_of(change)]
        leak = replace(
            leak,
            district=self.districts[place].name if place >= 0 else None,
            since=min(_start_of(change.began), leak.alarmed_at),
            size_lps=change.size,
            is_growing=change.is_growing,
            lost_m3=float(sizes.clip(0).sum()) * PERIOD_S / 1000,
            ended_at=None if change.last is None else _start_of(change.last + 1),
        )
        leak = self._with_area(leak, self.pressures.probabilities.get(change))
        self._leaks[change] = _reported_if_due(leak, now, may_wait=True)

    def _most_lps(self, change: Change) -> float:
        """By what its district has taken since, or else by what its pipe can bring to it."""
        assert self.pressures is not None
        link = self.pressures.link_of(change)
        place, since_s = self.district_of[link], change.began * PERIOD_S
        taken = [day.used_lps[place] for day in self.days if place >= 0 and day.end_s > since_s]
        if taken and np.isfinite(taken).all():
            return float(OVER_THE_SUPPLY * max(taken))
        return float(2 * FASTEST_M_PER_S * np.pi / 4 * self.network.diameters_mm[link] ** 2 / 1000)

    def _new_leak(self, now: datetime) -> Leak:
        number = max((leak.number for leak in self._leaks.values()), default=0) + 1
        return Leak(number, None, now, now, 0, False, 0)

    def _from_night_flow(self, change: Change) -> Leak | None:
        """The same leak, if the night flow showed it first. The pressures take it over."""
        assert self.pressures is not None
        place = self.district_of[self.pressures.link_of(change)]
        for rise in self.night_flows[place].rises if place >= 0 else ():
            leak = self._leaks.get(rise)
            is_same = leak and abs(leak.since - _start_of(change.began)) <= SAME_WITHIN
            if leak and not leak.ended_at and (is_same or (rise.is_growing and change.is_growing)):
                self.night_flows[place].rises.remove(rise)
                return self._leaks.pop(rise)
        return None

    def _with_area(self, leak: Leak, probabilities: Floats | None) -> Leak:
        if probabilities is None or not (self.pressures and self.pressures.fit):
            return leak
        self.probabilities[leak.number] = probabilities
        area = search_area(self.pressures.locator.distances, probabilities)
        if area == leak.area:
            return leak
        gauge_at = self.pressures.locator.best_gauge(
            self.pressures.fit.periods[-1], dict(area.likeliest), leak.size_lps
        )
        is_shown = area.probability >= LEAST_PROBABILITY
        return replace(leak, area=area if is_shown else None, gauge_at=gauge_at)

    def _located_lps(self, district: int) -> dict[int, tuple[float, float]]:
        own = [
            change
            for change in self._changes
            if self.pressures and self.district_of[self.pressures.link_of(change)] == district
        ]
        found = {}
        for day in self.days if own else ():
            numbers = range(
                round(day.start_s / PERIOD_S), round(day.start_s / PERIOD_S) + DAY_PERIODS
            )
            flows_lps = [
                sum(c.size_in(number) for c in own if number <= (c.last or number))
                for number in numbers
            ]
            found[day.day] = float(np.mean(flows_lps)), flows_lps[0]
        return found

    def _follow_rise(self, rise: Rise, district: int, now: datetime) -> None:
        leak, since, sighting = self._leaks.get(rise), self._midnight(rise.day), None
        if leak.ended_at if leak else rise.ended_on is not None or self._is_known(rise, district):
            return
        ended_at = None if rise.ended_on is None else min(self._midnight(rise.ended_on), now)
        seconds = ((ended_at or now) - since).total_seconds() / (1 + rise.is_growing)
        if (
            self.pressures
            and self.pressures.fit
            and self.coverage.has_pressures
            and (leak is None or now - leak.alarmed_at <= LONGEST_WAIT)
        ):
            links = np.flatnonzero(self.district_of == district)
            sighting = self.pressures.locator.look_for(
                self.pressures.fit, links, rise.size_lps, seconds
            )
        if leak is None and sighting and sighting.share_seen >= SEEN_BY_GAUGES:
            return
        leak = replace(
            leak or self._new_leak(now),
            district=self.districts[district].name,
            since=since,
            is_growing=rise.is_growing,
            size_lps=rise.size_lps,
            lost_m3=rise.size_lps * seconds / 1000 * (not rise.is_withdrawn),
            ended_at=ended_at,
            is_withdrawn=rise.is_withdrawn,
        )
        leak = self._with_area(leak, sighting.probabilities if sighting else None)
        self._leaks[rise] = _reported_if_due(leak, now, may_wait=sighting is not None)

    def _is_known(self, rise: Rise, district: int) -> bool:
        """As the rest of a leak that the pressures show, and make too small."""
        name, since = self.districts[district].name, self._midnight(rise.day)
        return any(
            abs(leak.since - since) <= SAME_WITHIN or (leak.is_growing and not leak.ended_at)
            for source, leak in self._leaks.items()
            if isinstance(source, Change) and leak.district == name
        )

    def _midnight(self, day: int) -> datetime:
        local = datetime.fromtimestamp(day * DAY_S, UTC).replace(tzinfo=self._calendar.zone)
        return local.astimezone(UTC)


def _why_no_pressures(
    network: Network, sensors: Sequence[Sensor], most_slopes: float
) -> str | None:
    levels = {sensor.element for sensor in sensors if sensor.measure == "level"}
    if not any(sensor.measure == "pressure" for sensor in sensors):
        return "with no pressure gauge, only a leak's district is known"
    if unread := [tank.id for tank in network.tanks if tank.id not in levels]:
        return f"the pressures are not used, since tank {unread[0]} has no level"
    if len(sensors) * len(network.link_ids) > most_slopes:
        return f"the pressures locate only bursts, since sensors times links exceed {most_slopes:,}"
    return None


def _reported_if_due(leak: Leak, now: datetime, may_wait: bool) -> Leak:
    is_sure = leak.area is not None and leak.area.probability >= SURE_ENOUGH
    is_due = is_sure or not may_wait or now - leak.alarmed_at >= LONGEST_WAIT
    return (
        replace(leak, reported_at=now)
        if is_due and not (leak.reported_at or leak.ended_at)
        else leak
    )


def _start_of(period: int) -> datetime:
    return datetime.fromtimestamp(period * PERIOD_S, UTC)
