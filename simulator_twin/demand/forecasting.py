"""Forecasts an hourly demand series from its own past, with a 90% interval.

The forecast is the usual demand for the hour and weekday, plus a correction that a robust
regression draws from recent departures, other readings of the past, the calendar and the
weather. The regression is fitted anew on earlier forecasts made at the same time of day.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.demand.calendar import SUNDAY, Calendar
from simulator_twin.demand.profiles import Profiles
from simulator_twin.network.elements import HOUR_S

INTERVAL_SPREADS = 1.645
"""Half a 90% interval, in standard deviations."""

MAX_HOURS = 31 * 24
MAX_DAYS = 730
HALF_LIFE_DAYS = 150
RIDGE = 100
INTERVAL_DAYS = 35
FIRST_SPREAD = 0.12
"""Of the demand, until there are errors to learn from."""

Series = tuple[Floats, Floats]
"""Times in seconds since 1970, and values."""


@dataclass(frozen=True, eq=False)
class Forecast:
    expected: Floats
    low: Floats
    high: Floats


def forecast(
    history: Series,
    start_s: float,
    hours: int,
    calendar: Calendar,
    weather: Sequence[Series] = (),
    pattern: Series | None = None,
) -> Forecast:
    """For the hours from `start_s`, using only the history before it.

    `weather` may run on past the start. So must `pattern`, a model's idea of the demand, which
    stands in while there is no history and counts afterwards for as much as it proves to know.
    """
    times, values = (each[history[0] < start_s] for each in history)
    if pattern is None and not (times > start_s - 24 * HOUR_S * MAX_DAYS).any():
        raise ValueError(f"there are no values in the {MAX_DAYS} days before the start")
    targets = calendar.local_hours(start_s + HOUR_S * np.arange(hours))
    origin, ahead = int(targets[0]), min(int(targets[-1] - targets[0]) + 1, 168)
    past = calendar.local_hours(times)
    first_day = max(past.min(initial=origin) // 24, origin // 24 - MAX_DAYS)
    size = 24 * ((origin + 24 * -(-ahead // 24)) // 24 + 1 - first_day)
    grid = _on_grid(past - 24 * first_day, values, size)
    origin -= 24 * first_day
    grid[origin:] = np.nan
    fallback = np.full(size, np.median(values[:168] if pattern is None else pattern[1]))
    if pattern is not None:
        modelled = _on_grid(calendar.local_hours(pattern[0]) - 24 * first_day, pattern[1], size)
        fallback = np.where(np.isnan(modelled), fallback, modelled)
    climate = [_on_grid(calendar.local_hours(t) - 24 * first_day, v, size) for t, v in weather]
    regression = _Regression(grid, origin, calendar.days(first_day, size // 24), fallback, climate)
    days = [regression.day(back) for back in range(1, -(-ahead // 24) + 1)]
    # Beyond a week, the last week repeats.
    found = np.concatenate(days, axis=1)[:, (targets - targets[0]) % 168]
    return Forecast(*(np.maximum(found, 0) if values.min(initial=0) >= 0 else found))


def _on_grid(places: Ints, values: Floats, size: int) -> Floats:
    """The mean in each hour; NaN where there is none."""
    inside = (places >= 0) & (places < size)
    counts = np.bincount(places[inside], minlength=size)
    return np.where(
        counts > 0,
        np.bincount(places[inside], values[inside], size) / np.maximum(counts, 1),
        np.nan,
    )


def _trailing(values: Floats, hours: int) -> Floats:
    """At each hour, the mean of the known values in the hours just before it; 0 if few are."""
    sums, counts = (
        np.append(0, np.cumsum(each)) for each in (np.nan_to_num(values), ~np.isnan(values))
    )
    begin = np.maximum(np.arange(len(values)) - hours, 0)
    return np.asarray(
        (sums[:-1] - sums[begin]) / np.maximum(counts[:-1] - counts[begin], max(hours / 2, 1))
    )


class _Regression:
    def __init__(
        self,
        grid: Floats,
        origin: int,
        days: tuple[Ints, np.ndarray, np.ndarray],
        fallback: Floats,
        weather: list[Floats],
    ) -> None:
        self._grid, self._origin, self._weather = grid, origin, weather
        self._weekdays, self._holidays, self._bridges = days
        self._profiles = Profiles(grid.reshape(-1, 24), self._weekdays, fallback.reshape(-1, 24))
        self._pattern = fallback
        usual = self._profiles.usual(1).ravel()
        self._level = max(float(np.abs(usual[max(origin - 336, 0) : origin + 24]).mean()), 1e-9)
        departures = grid - usual
        self._typical = typical = (
            np.nanmedian(np.abs(departures)) if np.isfinite(departures).any() else 0.0
        )
        self._departures = np.clip(departures, -20 * typical, 20 * typical)
        self._recent = {
            hours: _trailing(self._departures, hours) for hours in (1, 3, 8, 24, 72, 168)
        }

    def day(self, back: int) -> Floats:
        """Expected, low and high for the 24 hours that begin `back` - 1 days after the origin."""
        origins = np.arange(self._origin % 24, self._origin + 1, 24)[:, None]
        leads = 24 * (back - 1) + np.arange(24)
        usual = self._profiles.usual(back)
        features, priors = self._features(origins, leads, back, usual)
        base = usual.ravel()[origins + leads]
        errors = self._grid[origins + leads] - base
        ages = (self._origin - origins) / 24 + 0 * leads
        known = ~np.isnan(errors)
        weights = _fit(
            features[known],
            errors[known],
            0.5 ** (ages[known] / HALF_LIFE_DAYS),
            priors,
            self._level,
        )
        fitted = features @ weights
        expected = base[-1] + fitted[-1]
        low, high = _interval(
            (errors - fitted)[known.any(axis=1)][-INTERVAL_DAYS:],
            np.abs(expected) + self._level / 10,
        )
        return np.array([expected, expected + low, expected + high])

    def _features(
        self, origins: Ints, leads: Ints, back: int, usual: Floats
    ) -> tuple[Floats, Floats]:
        """By origin, lead and feature; and the weight to give each feature while there is
        little to go on.
        """
        profiles, targets = self._profiles, origins + leads
        shape = usual.ravel()[targets] / self._level
        others = [
            profiles.mean("any", 0.01, back, usual),
            profiles.mean("any", 0.7, back, usual),
            profiles.mean("kind", 0.01, back, usual),
            profiles.mean("kind", 0.6, back, usual),
            profiles.mean("kind", 0.93, back, usual),
            profiles.median("kind", 5, back, usual),
            profiles.median("kind", 15, back, usual),
            profiles.mean("weekday", 0.01, back, usual),
            profiles.median("weekday", 4, back, usual),
            profiles.median("weekday", 10, back, usual),
        ]
        columns: list[tuple[Floats, float]] = [
            ((each - usual).ravel()[targets], 0.0) for each in others
        ]
        recent = {hours: values[origins] for hours, values in self._recent.items()}
        if np.ptp(self._pattern):
            # What the pattern says of this day, beyond what it said of the days learned from.
            pattern = self._pattern.reshape(-1, 24)
            same = Profiles(
                np.where(np.isnan(self._grid), np.nan, self._pattern).reshape(-1, 24),
                self._weekdays,
                pattern,
            )
            columns += [
                ((pattern - same.usual(back)).ravel()[targets], 1.0),
                ((pattern - usual).ravel()[targets], 0.7),
            ]
        soon, today = np.exp(-leads / 2), np.exp(-leads / 10)
        columns += [
            (recent[1] * soon, 0.5), (recent[1] * today, 0.1), (recent[3] * today, 0.1),
            (recent[8] * today, 0.0), (recent[24] * today, 0.0), (recent[24] + 0 * shape, 0.15),
            (recent[24] * shape, 0.1), (recent[72] * shape, 0.1), (recent[168] * shape, 0.1),
        ]  # fmt: skip
        for days, prior in ((back, 0.05), (back + 1, 0.0), (7, 0.0)):
            earlier = targets - 24 * days
            columns.append(
                (np.where(earlier >= 0, np.nan_to_num(self._departures[earlier.clip(0)]), 0), prior)
            )
        # Each may count differently as work turns to rest, by night, and when it is large.
        rests = self._weekdays >= 5
        turned = rests[targets // 24] != rests[(targets // 24 - back).clip(0)]
        night = np.cos(2 * np.pi * (targets % 24 - 3) / 24)
        columns += [
            (variant, 0.0)
            for values, _ in columns
            for variant in (
                values * turned,
                values * night,
                np.clip(values, -self._typical, self._typical),
            )
        ]
        for days in (back, back + 1, back + 2, back + 6):
            around = np.minimum(targets - 24 * days + 2, origins)
            columns.append((np.where(around >= 0, self._recent[3][around.clip(0)], 0), 0.0))
        # Holidays and the days between them and a weekend lie somewhere between work and rest.
        shift = _rest_less_work(usual, self._weekdays, back).ravel()[targets]
        columns += [
            (shift * self._holidays[targets // 24], 0.0),
            (shift * self._bridges[targets // 24], 0.25),
        ]
        for values in self._weather:
            spread = (
                np.nanstd(values[: self._origin])
                if np.isfinite(values[: self._origin]).any()
                else 0.0
            )
            for hours in (3, 24) if spread else ():
                change = _trailing(values, hours)[targets] - _trailing(values, 72)[origins]
                change = np.where(np.isnan(values[targets]), 0, np.tanh(change / spread))
                columns += [(change * self._level / 10 * shape**power, 0.0) for power in (1, 2)]
        return np.stack([values for values, _ in columns], axis=2), np.array(
            [p for _, p in columns]
        )


def _rest_less_work(usual: Floats, weekdays: Ints, back: int) -> Floats:
    days = np.arange(len(weekdays))
    latest = [
        np.maximum.accumulate(np.where(kind, days, 0))[(days - back).clip(0)]
        for kind in (weekdays == SUNDAY, weekdays < 5)
    ]
    return np.asarray(usual[latest[0]] - usual[latest[1]])


def _fit(features: Floats, errors: Floats, weights: Floats, priors: Floats, level: float) -> Floats:
    """Least absolute error by reweighted least squares, held toward the prior weights."""
    if not len(errors):
        return priors
    typical = max(float(np.median(np.abs(errors))), 1e-6 * level)
    ridge, found = RIDGE * typical * np.eye(len(priors)), priors
    for _ in range(12):
        weighted = features.T * (
            weights / np.maximum(np.abs(errors - features @ found), typical / 4)
        )
        found = np.asarray(
            np.linalg.solve(weighted @ features + ridge, weighted @ errors + ridge @ priors),
            dtype=float,
        )
    return found


def _interval(errors: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """By lead, from the errors of recent days: their size at each lead, and their pooled shape."""
    known = ~np.isnan(errors)
    first = INTERVAL_SPREADS * FIRST_SPREAD * sizes
    if known.sum() < 24:
        return -first, first
    absolute = np.nan_to_num(np.abs(errors))
    scale = (absolute.sum(axis=0) + 8 * absolute.sum() / known.sum()) / (
        known.sum(axis=0) + 8
    ) + 1e-12
    low, high = np.quantile((errors / scale)[known], [0.04, 0.96])
    # Errors on the days fitted understate those to come, the more so the fewer the days.
    trust = known.sum() / (known.sum() + 24)
    return trust * min(low, 0) * scale - (1 - trust) * first, trust * max(high, 0) * scale + (
        1 - trust
    ) * first
