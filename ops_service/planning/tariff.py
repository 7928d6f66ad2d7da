"""What electricity costs, and the prices that a stretch of time sees."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.model import file_time_s
from simulator_twin.network import DAY_S, HOUR_S, Network

QUARTER_S = 900  # every time zone's hours begin on a quarter of a UTC hour


class PricePeriod(NamedTuple):
    start: datetime
    end: datetime
    per_kwh: float


def overlay(old: Sequence[PricePeriod], new: Sequence[PricePeriod]) -> tuple[PricePeriod, ...]:
    """The new prices, with the old ones wherever the new have none. Both are in order."""
    kept, ends = [], [period.end for period in new]
    for start, end, price in old:
        for covering in new[bisect_right(ends, start) :]:
            if covering.start >= end:
                break
            if covering.start > start:
                kept.append(PricePeriod(start, covering.start, price))
            start = covering.end
        if start < end:
            kept.append(PricePeriod(start, end, price))
    return tuple(sorted([*kept, *new]))


@dataclass(frozen=True, eq=False)
class Prices:
    """Price per kWh by period and by pump of the network, from a plan's start."""

    edges_s: Ints
    per_kwh: Floats
    peak_charge_per_kw: float = 0.0
    peak_paid_kw: float = 0.0
    """Power up to this costs no more: the billing period has seen it already."""
    notices: tuple[str, ...] = ()

    @cached_property
    def _accrued(self) -> Floats:
        per_period = self.per_kwh * (np.diff(self.edges_s) / HOUR_S)[:, None]
        return np.cumsum(per_period, axis=0) - per_period

    def accrued(self, times_s: Ints) -> Floats:
        """By time and pump: what one kW has cost since the start."""
        period = np.searchsorted(self.edges_s[1:-1], times_s, side="right")
        hours = (times_s - self.edges_s[period]) / HOUR_S
        return np.asarray(self._accrued[period] + self.per_kwh[period] * hours[:, None])

    def at(self, times_s: Ints) -> Floats:
        return self.per_kwh[np.searchsorted(self.edges_s[1:-1], times_s, side="right")]

    def energy_costs(self, times_s: Ints, power_kw: Floats) -> Floats:
        """By pump, for powers that each hold until the next time."""
        return np.asarray((np.diff(self.accrued(times_s), axis=0) * power_kw[:-1]).sum(axis=0))

    def peak_cost(self, peak_kw: float) -> float:
        return self.peak_charge_per_kw * max(peak_kw - self.peak_paid_kw, 0.0)


@dataclass(frozen=True, eq=False)
class Tariff:
    """A pump pays its own hourly prices, else the series, else the site's, else the file's."""

    zone: tzinfo = UTC
    hourly: tuple[float, ...] | None = None
    hourly_by_pump: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    series: tuple[PricePeriod, ...] = ()
    surcharge_per_kwh: float = 0.0
    """Added to the series, which is a market price."""
    peak_charge_per_kw: float = 0.0

    @cached_property
    def _starts(self) -> list[datetime]:
        return [period.start for period in self.series]

    def with_prices(self, periods: Sequence[PricePeriod]) -> Tariff:
        return replace(self, series=overlay(self.series, periods))

    def prices(
        self,
        network: Network,
        start: datetime,
        horizon_s: int,
        peak_paid_kw: float = 0.0,
        from_file_start: bool = False,
    ) -> Prices:
        """`from_file_start` plays the file's own prices from their beginning, whatever the date."""
        start, times = start.astimezone(UTC), network.times

        def pattern_time_s(t: int) -> int:
            moment = start + timedelta(seconds=t)
            return times.pattern_start_s + (
                t if from_file_start else file_time_s(network, moment, self.zone)
            )

        changes = {0, *range(-int(start.timestamp()) % QUARTER_S, horizon_s, QUARTER_S)}
        changes |= {
            *range(-pattern_time_s(0) % times.pattern_step_s, horizon_s, times.pattern_step_s)
        }
        near = self.series[max(bisect_right(self._starts, start) - 1, 0) :][: horizon_s // 60 + 2]
        changes |= {int((edge - start).total_seconds()) for period in near for edge in period[:2]}
        edges = sorted(t for t in changes if 0 <= t < horizon_s)
        rows, guessed = [], []
        for t in edges:
            moment = start + timedelta(seconds=t)
            hour = moment.astimezone(self.zone).hour
            shared = None if self.hourly is None else self.hourly[hour]
            if self.series:
                published = self._published(moment)
                if published is None:
                    guessed.append(moment)
                    published = self._extended(moment) if shared is None else None
                shared = shared if published is None else published + self.surcharge_per_kwh
            period = pattern_time_s(t) // times.pattern_step_s
            for pump in network.pumps:
                in_file = pump.prices_per_kwh[period % len(pump.prices_per_kwh)]
                own = self.hourly_by_pump.get(pump.id)
                rows.append(own[hour] if own else in_file if shared is None else shared)
        per_kwh = np.array(rows, dtype=float).reshape(len(edges), len(network.pumps))
        new = np.append(True, (np.diff(per_kwh, axis=0) != 0).any(axis=1))
        notices = [
            f"the price series has no price from {moment.astimezone(self.zone):%Y-%m-%d %H:%M}; "
            + ("tariff.hourly" if self.hourly else "the same time on the nearest day with prices")
            + " stands in"
            for moment in guessed[:1]
        ]
        return Prices(
            np.append(np.array(edges)[new], horizon_s),
            per_kwh[new],
            self.peak_charge_per_kw,
            peak_paid_kw,
            tuple(notices),
        )

    def _published(self, moment: datetime) -> float | None:
        k = bisect_right(self._starts, moment) - 1
        return self.series[k].per_kwh if k >= 0 and moment < self.series[k].end else None

    def _extended(self, moment: datetime) -> float:
        first, last = self.series[0].start, self.series[-1].end
        local = moment.astimezone(self.zone)  # adding days to it keeps the clock time
        skip = int(
            max((moment - last).total_seconds(), (first - moment).total_seconds(), 0) // DAY_S
        )
        for days in range(max(skip, 1), skip + 9):
            for sign in (-1, 1):
                price = self._published((local + timedelta(days=sign * days)).astimezone(UTC))
                if price is not None:
                    return price
        return float(np.mean([period.per_kwh for period in self.series]))
