"""What electricity costs, and the prices that a stretch of time sees."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property

import numpy as np

from ops_service.planning.costs.price_series import (
    PricePeriod,
    PriceSeries,
    microseconds,
    moment_at,
    overlay,
)
from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.elements import DAY_S, HOUR_S, Network
from simulator_twin.network.model import file_time_s

__all__ = ["PricePeriod", "Prices", "Tariff", "overlay"]

QUARTER_S = 900  # every time zone's hours begin on a quarter of a UTC hour
SECOND_US = 10**6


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
    series: Iterable[PricePeriod] = ()
    surcharge_per_kwh: float = 0.0
    """Added to the series, which is a market price."""
    peak_charge_per_kw: float = 0.0

    @cached_property
    def _series(self) -> PriceSeries:
        return PriceSeries.of(self.series)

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
        series, start_us = self._series, microseconds(start)
        near_s = (series.edges_us(start_us, horizon_s // 60 + 2) - start_us) // SECOND_US
        edges = sorted(t for t in changes.union(near_s.tolist()) if 0 <= t < horizon_s)
        times_us = start_us + SECOND_US * np.array(edges, dtype=np.int64)
        hours = [(start + timedelta(seconds=t)).astimezone(self.zone).hour for t in edges]
        periods = np.array([pattern_time_s(t) // times.pattern_step_s for t in edges], dtype=int)
        published = series.at(times_us)
        missing = np.isnan(published) & bool(len(series))
        if self.hourly is None and missing.any():
            published[missing] = self._extended(times_us[missing])
        shared = published + self.surcharge_per_kwh
        if self.hourly is not None:
            shared = np.where(np.isnan(shared), np.take(self.hourly, hours), shared)
        per_kwh = np.empty((len(edges), len(network.pumps)))
        for k, pump in enumerate(network.pumps):
            if own := self.hourly_by_pump.get(pump.id):
                per_kwh[:, k] = np.take(own, hours)
            else:
                in_file = np.take(pump.prices_per_kwh, periods % len(pump.prices_per_kwh))
                per_kwh[:, k] = np.where(np.isnan(shared), in_file, shared)
        new = np.append(True, (np.diff(per_kwh, axis=0) != 0).any(axis=1))
        notices = [
            f"the price series has no price from {moment.astimezone(self.zone):%Y-%m-%d %H:%M}; "
            + ("tariff.hourly" if self.hourly else "the same time on the nearest day with prices")
            + " stands in"
            for moment in map(moment_at, times_us[missing][:1])
        ]
        return Prices(
            np.append(np.array(edges)[new], horizon_s),
            per_kwh[new],
            self.peak_charge_per_kw,
            peak_paid_kw,
            tuple(notices),
        )

    def _extended(self, times_us: Ints) -> Floats:
        """The price at the same clock time on the nearest day that has one; else the mean."""
        series, quarter_us = self._series, QUARTER_S * SECOND_US
        outside_us = np.maximum(times_us - series.ends_us[-1], series.starts_us[0] - times_us)
        skips = np.maximum(outside_us, 0) // (DAY_S * SECOND_US)
        # Times in one quarter of an hour move alike, so the calendar is asked once for them all.
        groups, group_of = np.unique([times_us // quarter_us, skips], axis=1, return_inverse=True)
        quarters = [moment_at(n * quarter_us).astimezone(self.zone) for n in groups[0]]
        prices, into_us = np.full(len(times_us), np.nan), times_us % quarter_us
        for further in range(9):
            for sign in (-1, 1):
                moved_us = [  # adding days to a local time keeps the clock time
                    microseconds(local + timedelta(days=sign * (skip + further)))
                    for local, skip in zip(quarters, groups[1].tolist(), strict=True)
                ]
                found = series.at(np.take(moved_us, group_of.ravel()) + into_us)
                prices = np.where(np.isnan(prices) & (skips + further > 0), found, prices)
            if not np.isnan(prices).any():
                break
        return np.where(np.isnan(prices), series.mean_per_kwh, prices)
