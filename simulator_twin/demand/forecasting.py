"""Forecasts an hourly demand series from its own past, with a 90% interval.

The forecast is the usual demand for the hour and weekday, plus a correction. A robust linear
regression finds the correction from recent departures, other averages of the past, the calendar and
the weather. It is fitted anew each time, on the forecasts that would have been made at the same
time of day on earlier days.

An origin is the hour at which a forecast is made, a target is an hour that it forecasts, and the
lead is the time between them. A departure is the demand less the usual demand.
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
"""Half the 90% interval of a normal distribution, in standard deviations."""
WEEK_HOURS = 168
MAX_HOURS = 31 * 24
"""The longest forecast that a caller should ask for. Chosen by judgement."""

# The numbers below, and the windows and prior weights in `_Regression._features`, were chosen by
# judgement. The model as a whole was chosen on other dates than those that score it in
# docs/reference/benchmarks.md.
MAX_DAYS = 730
"""Older history is ignored."""
HALF_LIFE_DAYS = 150
"""A day's weight in the regression halves at this age."""
RIDGE = 100
"""How strongly the coefficients are held to their priors, as a multiple of the median error."""
FIT_ROUNDS = 12
"""Rounds of reweighted least squares."""
MAX_DEPARTURE = 20
"""Departures are clipped to this multiple of their median size before they serve as features."""
SOON_HOURS, TODAY_HOURS = 2, 10
"""The time constants with which a recent departure fades over the lead."""
NIGHT_HOUR = 3
"""The local hour that is taken as the middle of the night."""
INTERVAL_DAYS = 35
"""The interval comes from the errors of this many latest days."""
INTERVAL_QUANTILES = (0.04, 0.96)
"""A little wider than 90%, since errors on the days fitted understate those to come."""
POOLED_DAYS = 8
"""In the size of the error at one lead, the mean over all leads weighs as this many days."""
FIRST_SPREAD, FIRST_SPREAD_HOURS = 0.12, 24
"""The standard deviation as a share of the demand, until there are errors from this many hours.
After that it weighs as much as this many of them.
"""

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
    first_spread: float = FIRST_SPREAD,
) -> Forecast:
    """Forecasts the hours from `start_s`, using only the history before it.

    `weather` may run on past the start. `pattern` must: it is the demand according to the network
    file. It stands in while there is no history, and afterwards is one more feature of the
    regression.
    """
    times, values = (each[history[0] < start_s] for each in history)
    if pattern is None and not (times > start_s - 24 * HOUR_S * MAX_DAYS).any():
        raise ValueError(f"there are no values in the {MAX_DAYS} days before the start")
    targets = calendar.local_hours(start_s + HOUR_S * np.arange(hours))
    origin, ahead = int(targets[0]), min(int(targets[-1] - targets[0]) + 1, WEEK_HOURS)
    # Every series is laid on one grid of whole local days, with a value per hour.
    past = calendar.local_hours(times)
    first_day = max(past.min(initial=origin) // 24, origin // 24 - MAX_DAYS)
    size = 24 * ((origin + 24 * -(-ahead // 24)) // 24 + 1 - first_day)
    grid = _on_grid(past - 24 * first_day, values, size)
    origin -= 24 * first_day
    grid[origin:] = np.nan
    fallback = np.full(size, np.median(values[:WEEK_HOURS] if pattern is None else pattern[1]))
    if pattern is not None:
        modelled = _on_grid(calendar.local_hours(pattern[0]) - 24 * first_day, pattern[1], size)
        fallback = np.where(np.isnan(modelled), fallback, modelled)
    weather_grids = [
        _on_grid(calendar.local_hours(t) - 24 * first_day, v, size) for t, v in weather
    ]
    regression = _Regression(
        grid, origin, calendar.days(first_day, size // 24), fallback, weather_grids
    )
    days = [regression.day(back, first_spread) for back in range(1, -(-ahead // 24) + 1)]
    # Beyond a week, the first week repeats.
    found = np.concatenate(days, axis=1)[:, (targets - targets[0]) % WEEK_HOURS]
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
    """At each hour, the mean of the known values in the hours just before it.

    Where fewer than half are known, it shrinks towards 0.
    """
    sums, counts = (
        np.append(0, np.cumsum(each)) for each in (np.nan_to_num(values), ~np.isnan(values))
    )
    begin = np.maximum(np.arange(len(values)) - hours, 0)
    return np.asarray(
        (sums[:-1] - sums[begin]) / np.maximum(counts[:-1] - counts[begin], max(hours / 2, 1))
    )


class _Regression:
    """Predicts the departure from the usual demand, with one fit for each day ahead.

    `grid` is the hourly demand, NaN where unknown, and `origin` is the present hour's index in it.
    """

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
        self._mean_demand = max(
            float(np.abs(usual[max(origin - 2 * WEEK_HOURS, 0) : origin + 24]).mean()), 1e-9
        )
        departures = grid - usual
        self._median_departure = typical = (
            np.nanmedian(np.abs(departures)) if np.isfinite(departures).any() else 0.0
        )
        self._departures = np.clip(departures, -MAX_DEPARTURE * typical, MAX_DEPARTURE * typical)
        self._recent = {
            hours: _trailing(self._departures, hours) for hours in (1, 3, 8, 24, 72, 168)
        }

    def day(self, back: int, first_spread: float) -> Floats:
        """Expected, low and high for the 24 hours that begin `back` - 1 days after the origin."""
        # A row for this time of day on every day so far. The last row is the forecast wanted, and
        # the others are the training data.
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
            self._mean_demand,
        )
        fitted = features @ weights
        expected = base[-1] + fitted[-1]
        low, high = _interval(
            (errors - fitted)[known.any(axis=1)][-INTERVAL_DAYS:],
            first_spread * (np.abs(expected) + self._mean_demand / 10),
        )
        return np.array([expected, expected + low, expected + high])

    def _features(
        self, origins: Ints, leads: Ints, back: int, usual: Floats
    ) -> tuple[Floats, Floats]:
        """The features, by origin, lead and feature; and each one's prior coefficient.

        Each entry of `columns` is a feature with its prior, which is what the coefficient stays
        near while there is little history.
        """
        profiles, targets = self._profiles, origins + leads
        shape = usual.ravel()[targets] / self._mean_demand
        # How other averages of the past differ from the usual demand. The number is a mean's memory
        # (0.01 is in effect the latest day alone), or a median's count of days.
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
        # The mean departure over the last 1 to 168 hours: fading with the lead, constant, or in
        # proportion to the usual demand at the target.
        soon, today = np.exp(-leads / SOON_HOURS), np.exp(-leads / TODAY_HOURS)
        columns += [
            (recent[1] * soon, 0.5), (recent[1] * today, 0.1), (recent[3] * today, 0.1),
            (recent[8] * today, 0.0), (recent[24] * today, 0.0), (recent[24] + 0 * shape, 0.15),
            (recent[24] * shape, 0.1), (recent[72] * shape, 0.1), (recent[168] * shape, 0.1),
        ]  # fmt: skip
        # The departure at the same hour on the two latest known days, and a week before.
        for days, prior in ((back, 0.05), (back + 1, 0.0), (7, 0.0)):
            earlier = targets - 24 * days
            columns.append(
                (np.where(earlier >= 0, np.nan_to_num(self._departures[earlier.clip(0)]), 0), prior)
            )
        # Three variants of each feature so far, so that it can count differently between a working
        # day and a rest day, by night, and when it is large.
        rests = self._weekdays >= 5
        kind_changes = rests[targets // 24] != rests[(targets // 24 - back).clip(0)]
        night = np.cos(2 * np.pi * (targets % 24 - NIGHT_HOUR) / 24)
        columns += [
            (variant, 0.0)
            for values, _ in columns
            for variant in (
                values * kind_changes,
                values * night,
                np.clip(values, -self._median_departure, self._median_departure),
            )
        ]
        # The mean departure in the three hours around the same time, on four earlier days.
        for days in (back, back + 1, back + 2, back + 6):
            around = np.minimum(targets - 24 * days + 2, origins)
            columns.append((np.where(around >= 0, self._recent[3][around.clip(0)], 0), 0.0))
        # Holidays and the days between them and a weekend lie somewhere between work and rest.
        shift = _rest_less_work(usual, self._weekdays, back).ravel()[targets]
        columns += [
            (shift * self._holidays[targets // 24], 0.0),
            (shift * self._bridges[targets // 24], 0.25),
        ]
        # How the weather before the target differs from that of the three days before the origin.
        # tanh limits the effect of extremes.
        for values in self._weather:
            spread = (
                np.nanstd(values[: self._origin])
                if np.isfinite(values[: self._origin]).any()
                else 0.0
            )
            for hours in (3, 24) if spread else ():
                change = _trailing(values, hours)[targets] - _trailing(values, 72)[origins]
                change = np.where(np.isnan(values[targets]), 0, np.tanh(change / spread))
                columns += [
                    (change * self._mean_demand / 10 * shape**power, 0.0) for power in (1, 2)
                ]
        return np.stack([values for values, _ in columns], axis=2), np.array(
            [p for _, p in columns]
        )


def _rest_less_work(usual: Floats, weekdays: Ints, back: int) -> Floats:
    """By day and hour: the latest Sunday's usual demand less the latest working day's."""
    days = np.arange(len(weekdays))
    latest = [
        np.maximum.accumulate(np.where(kind, days, 0))[(days - back).clip(0)]
        for kind in (weekdays == SUNDAY, weekdays < 5)
    ]
    return np.asarray(usual[latest[0]] - usual[latest[1]])


def _fit(features: Floats, errors: Floats, weights: Floats, priors: Floats, level: float) -> Floats:
    """Least absolute error by iteratively reweighted least squares, with a ridge to the priors.

    Dividing each weight by the size of its residual turns squared error into absolute error, so
    that a burst or a faulty meter in the history has little pull. The floor on that size keeps the
    weights finite.
    """
    if not len(errors):
        return priors
    typical = max(float(np.median(np.abs(errors))), 1e-6 * level)
    ridge, found = RIDGE * typical * np.eye(len(priors)), priors
    for _ in range(FIT_ROUNDS):
        weighted = features.T * (
            weights / np.maximum(np.abs(errors - features @ found), typical / 4)
        )
        found = np.asarray(
            np.linalg.solve(weighted @ features + ridge, weighted @ errors + ridge @ priors),
            dtype=float,
        )
    return found


def _interval(errors: Floats, first_spreads: Floats) -> tuple[Floats, Floats]:
    """The interval's lower and upper offsets from the forecast, by lead.

    `errors` is by day and lead. One lead has too few for quantiles, so each is divided by its
    lead's mean size and the quantiles are taken over all. `first_spreads` is the first guess.
    """
    known = ~np.isnan(errors)
    first = INTERVAL_SPREADS * first_spreads
    if known.sum() < FIRST_SPREAD_HOURS:
        return -first, first
    absolute = np.nan_to_num(np.abs(errors))
    pooled = POOLED_DAYS * absolute.sum() / known.sum()
    scale = (absolute.sum(axis=0) + pooled) / (known.sum(axis=0) + POOLED_DAYS) + 1e-12
    low, high = np.quantile((errors / scale)[known], INTERVAL_QUANTILES)
    # Errors on the days fitted understate those to come, the more so the fewer the days.
    trust = known.sum() / (known.sum() + FIRST_SPREAD_HOURS)
    guessed = (1 - trust) * first
    return trust * min(low, 0) * scale - guessed, trust * max(high, 0) * scale + guessed
