"""The digital twin: the estimated state, the demand forecast that it feeds, and the burst watch."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.demand.calendar import Calendar
from simulator_twin.demand.forecasting import Series
from simulator_twin.demand.zone_forecast import ZoneForecaster
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.kalman_filter import Estimator
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.estimation.tracker import Switch
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.leaks.bursts import Burst, BurstWatch, Hour
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Model, file_time_s

HOUR = timedelta(hours=1)
FIRST_WEIGHT = 0.05
FORECAST_EVERY_HOURS = 6
"""In between, the estimator's departures keep the next hours current."""


class Twin:
    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor],
        calendar: Calendar,
        weather: Callable[[], Sequence[Series]] = tuple,
        least_burst_lps: float = 1.0,
        follow_rules: bool = False,
    ) -> None:
        self.model, self.calendar = model, calendar
        self.estimator = Estimator(model, sensors, calendar.zone, follow_rules)
        self._outlook = ZoneForecaster(self._hourly_patterns_lps, calendar, weather)
        self._watches = [BurstWatch(zone, least_burst_lps) for zone in model.zones]
        self._ahead: Engine | None = None
        self._last: Estimate | None = None
        self._hour = datetime.fromtimestamp(0, UTC)
        self._shares, self._spreads = np.ones((2, 1, len(model.zones)))
        self._samples: list[tuple[float, Floats, Floats]] = []
        self._departure, self._products = (
            np.zeros(len(model.zones)),
            np.zeros((2, len(model.zones))),
        )
        self._closed: list[tuple[datetime, Floats]] = []

    def update(
        self,
        at: datetime,
        readings: Mapping[str, tuple[datetime, float]],
        switches: Sequence[Switch] = (),
    ) -> Estimate:
        """`readings` holds the latest of each sensor that is not stale, with when it was taken."""
        hour, last = at.replace(minute=0, second=0, microsecond=0), self._last
        if last is None:
            self._open_hour(hour)
        estimate = self._last = self.estimator.update(at, readings, switches, self._shares[0])
        if last is not None and estimate.residuals:
            # The estimate is of the time since the last one, so it counts for that one's hour.
            seconds = min((at - last.at).total_seconds(), HOUR_S)
            self._samples.append(
                (max(seconds, 0), estimate.demand_scales, self._patterns_lps(last.at))
            )
        if hour != self._hour:
            self._close_hour()
            self._open_hour(hour)
        return estimate

    def shift(self, step: timedelta) -> None:
        """The clock has been set, and no time has passed in the network."""
        if step and self._last is not None:
            self.estimator.shift(step)
            self._last = replace(self._last, at=self._last.at + step)
            self._open_hour(self._last.at.replace(minute=0, second=0, microsecond=0))

    def demands_ahead(self, hours: int) -> tuple[Floats, Floats]:
        """By hour from the present one, and by zone: the demand relative to the file's, and its
        spread.
        """
        if hours > len(self._shares):
            self._forecast(hours + FORECAST_EVERY_HOURS)
        assert self._last is not None
        # How much of an hour's departure lasts into the next is learned for each zone.
        lasting = np.clip(
            (self._products[0] + 0.7 * FIRST_WEIGHT) / (self._products[1] + FIRST_WEIGHT), 0, 0.97
        )
        fading = lasting ** (np.arange(hours)[:, None] + 1 - (self._last.at - self._hour) / HOUR)
        scales = np.maximum(self._shares[:hours] + fading * self.estimator.departures, 0)
        return scales, self._spreads[:hours]

    def patterns_ahead(self, hours: int) -> tuple[list[datetime], Floats]:
        """The same hours, and what the file's patterns say of each zone in them, in L/s."""
        times = [self._hour + k * HOUR for k in range(hours)]
        return times, np.array([self._hourly_patterns_lps(moment) for moment in times])

    def levels_in_an_hour(self) -> Floats:
        """From the last estimate, under the file's own rules."""
        assert self._last is not None
        network, last = self.model.network, self._last
        engine = self._ahead = self._ahead or Engine(self.model)
        engine.begin_at(
            file_time_s(network, last.at, self.calendar.zone), self.demands_ahead(1)[0][0]
        )
        engine.jump(0, last.levels_m.tolist())
        engine.set_positions(last.positions)
        engine.advance(HOUR_S, Trace(network, rows=8))
        return np.array(engine.levels_m())

    def bursts(self) -> list[Burst]:
        return [burst for watch in self._watches for burst in watch.bursts]

    def drain_hours(self) -> list[tuple[datetime, Floats]]:
        """The hours learned since the last call, to be kept and given to `learn` after a
        restart.
        """
        closed, self._closed = self._closed, []
        return closed

    def _patterns_lps(self, moment: datetime) -> Floats:
        return self.estimator.patterns_lps(
            file_time_s(self.model.network, moment, self.calendar.zone)
        )

    def _hourly_patterns_lps(self, hour: datetime) -> Floats:
        parts = max(HOUR_S // self.model.network.times.pattern_step_s, 1)
        return np.asarray(
            np.mean([self._patterns_lps(hour + HOUR * k / parts) for k in range(parts)], axis=0)
        )

    def _open_hour(self, hour: datetime) -> None:
        passed, self._hour, self._samples = (hour - self._hour) // HOUR, hour, []
        if 0 < passed < len(self._shares) and hour.hour % FORECAST_EVERY_HOURS:
            self._shares, self._spreads = self._shares[passed:], self._spreads[passed:]
        else:
            self._shares = self._shares[min(max(passed, 0), len(self._shares) - 1) :]
            self._forecast(FORECAST_EVERY_HOURS + 1)

    def _forecast(self, hours: int) -> None:
        before = self._shares[0]
        self._shares, self._spreads = self._outlook.ahead(self._hour, hours)
        self.estimator.rebase(before, self._shares[0])

    def _close_hour(self) -> None:
        seconds = np.array([sample[0] for sample in self._samples])
        if seconds.sum() < HOUR_S / 3:
            return
        assert self._last is not None
        scales, patterns = (np.array([sample[k] for sample in self._samples]) for k in (1, 2))
        weights, usual = seconds[:, None] * patterns + 1e-12, self._hourly_patterns_lps(self._hour)
        shares = (weights * scales).sum(axis=0) / weights.sum(axis=0)
        self.learn(self._hour, shares * usual, self._last.demands_seen)
        self._closed.append((self._hour, shares * usual))
        departure = shares - self._shares[0]
        self._products = 0.995 * self._products + self._departure * np.array(
            [departure, self._departure]
        )
        self._departure = departure

    def learn(self, hour: datetime, demands_lps: Floats, watched: Flags | None = None) -> None:
        """Takes in each zone's mean demand in a past hour; NaN where it is not known."""
        self._outlook.remember(hour, demands_lps)
        day, clock_hour = divmod(
            int(self.calendar.local_hours(np.array([hour.timestamp()]))[0]), 24
        )
        rests, usual = bool(self.calendar.days(day, 1)[0][0] >= 5), self._hourly_patterns_lps(hour)
        for zone in np.flatnonzero(~np.isnan(demands_lps) & (True if watched is None else watched)):
            self._watches[zone].add(Hour(hour, clock_hour, rests, demands_lps[zone], usual[zone]))
