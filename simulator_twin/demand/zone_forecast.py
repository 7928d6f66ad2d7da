"""Learns each zone's demand and forecasts it, as a share of what the file's patterns say."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.demand.calendar import Calendar
from simulator_twin.demand.forecasting import FIRST_SPREAD, INTERVAL_SPREADS, Series, forecast
from simulator_twin.demand.known_leaks import LeakSpan, hourly_leaks_lps

# Chosen by judgement.
MEMORY_HOURS = 24 * 7 * 12
"""The history that is kept: twelve weeks."""
SHARE_RANGE = (0.02, 10.0)
"""The bounds of a forecast, as multiples of the file's demand."""


class ZoneForecaster:
    """With no history it expects the file's patterns, and it passes over hours it has missed.

    `patterns_lps` gives each zone's mean demand by the file in the hour that starts at a time.
    """

    def __init__(
        self,
        patterns_lps: Callable[[datetime], Floats],
        calendar: Calendar,
        weather: Callable[[], Sequence[Series]] = tuple,
    ) -> None:
        self._patterns_lps, self._calendar, self._weather = patterns_lps, calendar, weather
        self._history: deque[tuple[float, Floats, Floats]] = deque(maxlen=MEMORY_HOURS)
        self.first_spreads: Floats | None = None
        """By zone, as a share of its demand: they stand in until there are errors to go by."""
        self.leaks: Sequence[LeakSpan] = ()
        """They are part of the history, but not of the forecast."""

    def remember(self, hour: datetime, demands_lps: Floats) -> None:
        """By zone; NaN where it is not known."""
        self._history.append((hour.timestamp(), demands_lps, self._patterns_lps(hour)))

    def restate(self, demands_lps: Mapping[datetime, Floats]) -> list[tuple[datetime, Floats]]:
        """After the patterns have changed. Replaces some hours' demands, and returns all."""
        hours = [(datetime.fromtimestamp(at_s, UTC), old) for at_s, old, _ in self._history]
        hours = [(hour, demands_lps.get(hour, old)) for hour, old in hours]
        self._history.clear()
        for hour, demands in hours:
            self.remember(hour, demands)
        return hours

    def ahead(self, hour: datetime, hours: int) -> tuple[Floats, Floats]:
        """By hour and zone: the expected share, and one standard deviation of it."""
        coming = [hour + timedelta(hours=k) for k in range(hours)]
        ahead = np.array([self._patterns_lps(each) for each in coming])
        times = np.array([each[0] for each in self._history])
        demands, patterns = (
            np.array([each[k] for each in self._history]).reshape(len(times), ahead.shape[1])
            for k in (1, 2)
        )
        if self.leaks:
            demands = np.maximum(demands - hourly_leaks_lps(self.leaks, times, ahead.shape[1]), 0)
        all_times, weather = (
            np.append(times, [each.timestamp() for each in coming]),
            self._weather(),
        )
        shares, spreads = np.ones(ahead.shape), np.zeros(ahead.shape)
        for zone, pattern in enumerate(np.vstack([patterns, ahead]).T):
            known, scalable = ~np.isnan(demands[:, zone]), ahead[:, zone] > 0
            history = (times[known], demands[known, zone])
            first = FIRST_SPREAD if self.first_spreads is None else self.first_spreads[zone]
            found = forecast(
                history,
                hour.timestamp(),
                hours,
                self._calendar,
                weather,
                (all_times, pattern),
                first,
            )
            base = ahead[scalable, zone]
            shares[scalable, zone] = np.clip(found.expected[scalable] / base, *SHARE_RANGE)
            spreads[scalable, zone] = np.minimum(
                (found.high - found.low)[scalable] / base / (2 * INTERVAL_SPREADS), 1
            )
        return shares, spreads
