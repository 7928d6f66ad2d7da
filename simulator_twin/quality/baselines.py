"""What is usual for one water-quality signal, learned from its own past.

The baseline is a running median, and an error is a reading's distance from it. The standard
deviation is estimated from quantiles of the errors, so that spikes and past events do not inflate
it.
"""

from __future__ import annotations

import math
from collections import deque
from itertools import pairwise
from statistics import median

import numpy as np

MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0

# Chosen by judgement, and tuned with the constants of `detection`. The Gaussian figures are those
# of the normal distribution.
GAP_S = 2 * HOUR
"""After a longer silence, a signal's last level says nothing about its next."""
_SHORT_S, _MEDIUM_S, _LONG_S = 5 * MINUTE, 40 * MINUTE, 4 * HOUR
"""The windows of the three medians."""
_WARM_UP_S, _LONG_WARM_UP_S = 100 * MINUTE, 12 * HOUR
"""How long the medium median, and the long one, must learn before they are used."""
SPACING_S = 55.0
"""Faster readings are all judged, but only about one a minute is learned."""
_MEMORY_S = 3 * DAY
"""How long errors are kept."""
_LEAST_READINGS = 5
"""A median keeps this many readings even if they are older than its window."""
_STRETCH = 240
"""The errors are split into stretches of about this many, and each gives its own quantiles."""
_QUANTILES, _GAUSSIAN = np.array([0.8, 0.97]), np.array([1.28, 2.17])
"""Quantiles of the absolute error, and their values for Gaussian noise in standard deviations. The
one that implies more noise is used, so heavy tails widen the standard deviation.
"""
_GAUSSIAN_MEDIAN, _GAUSSIAN_95 = 0.674, 1.96
"""The same values for the median and the 95th percentile."""
_RESOLUTION_SHARE = 0.7
"""The least standard deviation, as a share of the signal's median change between readings."""
_FLAT_SHARE, _FLAT_CHANGES = 0.025, 10
"""The noise assumed, as a share of the level, for a signal that has changed fewer times than this.
"""
_MEDIUM_WEIGHT, _LONG_WEIGHT = 0.6, 0.35
"""Factors on the scores from the longer medians. A signal's slow wandering has much heavier tails
than its noise, so a distance that wandering may explain counts for less.
"""
_SHORT_AGEING_S = 10 * MINUTE
"""While the short median is not being fed, its standard deviation doubles after this time."""
_RESTLESS_FROM, _TOO_RESTLESS = 2, 3
"""Above the first restlessness, scores are scaled down. From the second, the short median is not
used.
"""
_MAX_ALONE_FACTOR = 2.0
"""The most by which a signal's limit for alarming alone is raised."""
_DRIFT_MARGIN = 1.5
"""Turns a median distance into a standard deviation: about 1 / _GAUSSIAN_MEDIAN."""
_LEAST_DRIFT_HOURS, _MAX_DRIFT_HOURS = 6, 12
"""Drift is measured once there are this many hourly levels, and over at most this long."""


class _Median:
    """A running median, and how far readings usually lie from it."""

    def __init__(self, window_s: float, warm_up_s: float) -> None:
        self._window_s, self._warm_up_s = window_s, warm_up_s
        self._times: deque[float] = deque()
        self._values: deque[float] = deque()
        self._errors: deque[float] = deque()
        self._error_times: deque[float] = deque()
        self._learned_s = 0.0
        self._due_s = -math.inf
        self.level = self.spread = 0.0
        self.median_spread = self.tail_spread = 0.0
        """The standard deviation as the median error implies it, and as the 95th percentile does.
        """
        self.ready = False

    @property
    def sparse(self) -> bool:
        """Whether readings come too seldom to fill the window."""
        return all(b - a > self._window_s / 4 for a, b in pairwise(self._times))

    def age_s(self, at_s: float) -> float:
        """How much older the median is than it would be had every reading been learned."""
        return at_s - self._times[len(self._times) // 2] - self._window_s / 2

    def restart(self) -> None:
        self._times.clear()
        self._values.clear()
        self.ready = False

    def learn(self, at_s: float, value: float) -> None:
        if self._times:
            self._learned_s += min(at_s - self._times[-1], HOUR / 2)
        if len(self._values) >= 3:
            self._errors.append(abs(value - self.level))
            self._error_times.append(self._learned_s)
        self._times.append(at_s)
        self._values.append(value)
        while len(self._times) > _LEAST_READINGS and self._times[0] < at_s - self._window_s:
            self._times.popleft()
            self._values.popleft()
        self.level = median(self._values)
        if len(self._errors) >= _LEAST_READINGS and self._learned_s >= self._due_s:
            self._measure()
        self.ready = (
            self._learned_s >= self._warm_up_s
            and len(self._errors) >= _LEAST_READINGS
            and len(self._values) >= 3
        )

    def _measure(self) -> None:
        """Estimates the standard deviation from the errors that are kept."""
        while self._error_times[0] < self._learned_s - _MEMORY_S:
            self._error_times.popleft()
            self._errors.popleft()
        count = len(self._errors)
        errors = np.fromiter(self._errors, float, count)
        # The median over stretches, so that one unnoticed event does not hide the next.
        stretches = np.array_split(errors, max(1, count // _STRETCH))
        tails = [np.sort(each)[(_QUANTILES * (len(each) - 1)).astype(int)] for each in stretches]
        spread = np.max(np.median(tails, axis=0) / _GAUSSIAN)
        errors.sort()
        self.median_spread = float(errors[count // 2]) / _GAUSSIAN_MEDIAN
        self.tail_spread = float(errors[int(0.95 * (count - 1))]) / _GAUSSIAN_95
        # An estimate from a short record is widened: by half at first, and less as time goes on.
        self.spread = float(spread) * (1 + HOUR / (2 * HOUR + self._learned_s))
        self._due_s = self._learned_s + min(HOUR, self._learned_s / 20)


class Baseline:
    """Medians of three lengths, for changes from the sudden to those that creep in."""

    def __init__(self) -> None:
        self._short = _Median(_SHORT_S, _WARM_UP_S)
        self._medium = _Median(_MEDIUM_S, _WARM_UP_S)
        self._long = _Median(_LONG_S, _LONG_WARM_UP_S)
        self._steps: deque[float] = deque(maxlen=101)
        self._hourly: deque[float] = deque(maxlen=96)
        self._drifts: dict[int, float] = {}
        self._last_s = self._hour_s = -math.inf
        self._last: float | None = None
        self.resolution = 0.0

    @property
    def ready(self) -> bool:
        return self._medium.ready

    @property
    def level(self) -> float:
        return self._medium.level

    @property
    def alone_factor(self) -> float:
        """From 1 to 2: how many times further than usual the signal must go to alarm alone.

        Until a whole day has been seen, any signal may turn out to be restless.
        """
        if len(self._hourly) < 24:
            return _MAX_ALONE_FACTOR
        return min(_MAX_ALONE_FACTOR, self._restlessness)

    @property
    def _restlessness(self) -> float:
        """How much heavier the tails of its errors are than Gaussian ones.

        It is 1 for noise and drift, and more for a signal that often shifts by itself, as a flow
        does.
        """
        median_spread = max(self._long.median_spread, self.resolution)
        return max(1.0, self._long.tail_spread / median_spread) if median_spread else 1.0

    def restart(self) -> None:
        """Forgets the level, and keeps what it knows of the noise."""
        self._short.restart()
        self._medium.restart()
        self._long.restart()
        self._last = None

    def learn(self, at_s: float, value: float) -> None:
        if at_s - self._last_s < SPACING_S:
            return
        if self._last is not None and not math.isclose(value, self._last):
            self._steps.append(abs(value - self._last))
            self.resolution = median(self._steps)
        self._last_s, self._last = at_s, value
        self._short.learn(at_s, value)
        self._medium.learn(at_s, value)
        self._long.learn(at_s, value)
        if at_s - self._hour_s >= HOUR:
            self._hour_s = at_s
            self._hourly.append(self.level)
            self._drifts.clear()

    def deviations(self, at_s: float, value: float) -> float:
        """A reading's score: its distance from the baseline in standard deviations.

        The highest of the medians' scores counts. It is 0 until the baseline is ready.
        """
        if not self.ready:
            return 0.0
        # An instrument that reports in coarse steps is no more exact than one step.
        least = _RESOLUTION_SHARE * self.resolution
        if len(self._steps) < _FLAT_CHANGES:
            assumed = _FLAT_SHARE * abs(self.level or value)
            least = (min(least, assumed) or assumed) if self.level else abs(value)
        short, medium, long = self._short, self._medium, self._long
        # A median that stands still during an event grows stale, so the drift that is usual in that
        # time is added to its noise.
        noises = {
            each: math.hypot(max(each.spread, least), self._drift(each.age_s(at_s)))
            for each in (medium, long)
            if each.ready
        }
        restlessness = self._restlessness
        if long.ready:
            noises[long] /= _LONG_WEIGHT
            # With sparse readings the medium median must see sudden changes too. It keeps its full
            # weight where the signal is pure noise, which lies as far from the short median as from
            # this one.
            needed = short.sparse and medium.spread > least
            noise_share = (short.spread / medium.spread) ** 2 if needed else 0.0
            noises[medium] /= min(1.0, max(_MEDIUM_WEIGHT, noise_share))
            if restlessness < _TOO_RESTLESS:
                age_s = max(0.0, short.age_s(at_s))
                noises[short] = max(short.spread, least) * (1 + age_s / _SHORT_AGEING_S)
        found = max(
            abs(value - each.level) / noise if noise else 0.0 for each, noise in noises.items()
        )
        return found / max(1.0, restlessness / _RESTLESS_FROM) ** 2

    def _drift(self, age_s: float) -> float:
        """How far the level usually moves in that time, as a standard deviation."""
        hours = min(math.ceil(age_s / HOUR), len(self._hourly) // 2, _MAX_DRIFT_HOURS)
        if age_s <= 0 or len(self._hourly) < _LEAST_DRIFT_HOURS:
            return 0.0
        if hours not in self._drifts:
            levels = np.array(self._hourly)
            self._drifts[hours] = float(np.median(np.abs(levels[hours:] - levels[:-hours])))
        return _DRIFT_MARGIN * self._drifts[hours] * min(1.0, age_s / (hours * HOUR))
