"""What is usual for one water-quality signal, learned from its own past."""

from __future__ import annotations

import math
from collections import deque
from itertools import pairwise
from statistics import median

import numpy as np

MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0
GAP_S = 2 * HOUR
"""After a longer silence, a signal's last level says nothing about its next."""

_SPACING_S = 55.0
"""Faster readings are all judged, but only about one a minute is learned."""
_MEMORY_S = 3 * DAY
_LEAST_READINGS = 5
_FLAT_SHARE = 0.025
"""Of its level: the noise assumed for a signal that has hardly ever moved."""
_STRETCH = 240
_SHARES, _GAUSSIAN = np.array([0.8, 0.97]), np.array([1.28, 2.17])
"""Quantiles of the error, and what they are for Gaussian noise. The higher sees heavy tails."""
_WANDER_WEIGHT, _SLOW_WEIGHT = 0.6, 0.35
"""Wandering has much longer tails than noise, so a distance that it may explain counts less."""
_SUDDEN_S = 10 * MINUTE
"""The shortest median's deviation grows by itself in this time, while it stands still."""
_DRIFT_MARGIN = 1.5
"""Turns a median distance into a deviation."""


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
        self.core = self.shoulder = 0.0
        """The deviation, as the middle and as the larger errors tell it."""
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
        while self._error_times[0] < self._learned_s - _MEMORY_S:
            self._error_times.popleft()
            self._errors.popleft()
        count = len(self._errors)
        errors = np.fromiter(self._errors, float, count)
        # The median over stretches, so that one unnoticed event does not hide the next.
        stretches = np.array_split(errors, max(1, count // _STRETCH))
        tails = [np.sort(each)[(_SHARES * (len(each) - 1)).astype(int)] for each in stretches]
        spread = np.max(np.median(tails, axis=0) / _GAUSSIAN)
        errors.sort()
        self.core = float(errors[count // 2]) / 0.674
        self.shoulder = float(errors[int(0.95 * (count - 1))]) / 1.96
        self.spread = float(spread) * (1 + HOUR / (2 * HOUR + self._learned_s))
        self._due_s = self._learned_s + min(HOUR, self._learned_s / 20)


class Baseline:
    """Medians of three lengths, for changes from the sudden to those that creep in."""

    def __init__(self) -> None:
        self._sudden = _Median(5 * MINUTE, 100 * MINUTE)
        self._quick = _Median(40 * MINUTE, 100 * MINUTE)
        self._slow = _Median(4 * HOUR, 12 * HOUR)
        self._steps: deque[float] = deque(maxlen=101)
        self._hourly: deque[float] = deque(maxlen=96)
        self._drifts: dict[int, float] = {}
        self._last_s = self._hour_s = -math.inf
        self._last: float | None = None
        self._step = 0.0

    @property
    def ready(self) -> bool:
        return self._quick.ready

    @property
    def level(self) -> float:
        return self._quick.level

    @property
    def caution(self) -> float:
        """From 1 to 2: how much further it must go to be believed by itself.

        Until a whole day has been seen, any signal may turn out to be restless.
        """
        return 2.0 if len(self._hourly) < 24 else min(2.0, self._restlessness)

    @property
    def _restlessness(self) -> float:
        """1 for noise and drift; more for a signal that often shifts by itself, as a flow does."""
        core = max(self._slow.core, self._step)
        return max(1.0, self._slow.shoulder / core) if core else 1.0

    def restart(self) -> None:
        """Forgets the level, and keeps what it knows of the noise."""
        self._sudden.restart()
        self._quick.restart()
        self._slow.restart()
        self._last = None

    def learn(self, at_s: float, value: float) -> None:
        if at_s - self._last_s < _SPACING_S:
            return
        if self._last is not None and not math.isclose(value, self._last):
            self._steps.append(abs(value - self._last))
            self._step = median(self._steps)
        self._last_s, self._last = at_s, value
        self._sudden.learn(at_s, value)
        self._quick.learn(at_s, value)
        self._slow.learn(at_s, value)
        if at_s - self._hour_s >= HOUR:
            self._hour_s = at_s
            self._hourly.append(self.level)
            self._drifts.clear()

    def deviations(self, at_s: float, value: float) -> float:
        """How unusual a reading is, in deviations of the noise; 0 until ready."""
        if not self.ready:
            return 0.0
        # A probe that reports in coarse steps is no more exact than one step.
        least = 0.7 * self._step
        if len(self._steps) < 10:
            assumed = _FLAT_SHARE * abs(self.level or value)
            least = (min(least, assumed) or assumed) if self.level else abs(value)
        sudden, quick, slow = self._sudden, self._quick, self._slow
        noises = {
            each: math.hypot(max(each.spread, least), self._drift(each.age_s(at_s)))
            for each in (quick, slow)
            if each.ready
        }
        restlessness = self._restlessness
        if slow.ready:
            noises[slow] /= _SLOW_WEIGHT
            # With sparse readings the quick median must see sudden changes too. It keeps its
            # weight for pure noise, which lies as far from the shortest median as from this one.
            needed = sudden.sparse and quick.spread > least
            purity = (sudden.spread / quick.spread) ** 2 if needed else 0.0
            noises[quick] /= min(1.0, max(_WANDER_WEIGHT, purity))
            if restlessness < 3:
                age_s = max(0.0, sudden.age_s(at_s))
                noises[sudden] = max(sudden.spread, least) * (1 + age_s / _SUDDEN_S)
        found = max(
            abs(value - each.level) / noise if noise else 0.0 for each, noise in noises.items()
        )
        return found / max(1.0, restlessness / 2) ** 2

    def _drift(self, age_s: float) -> float:
        """How far the level usually moves in that time, as a deviation."""
        hours = min(math.ceil(age_s / HOUR), len(self._hourly) // 2, 12)
        if age_s <= 0 or len(self._hourly) < 6:
            return 0.0
        if hours not in self._drifts:
            levels = np.array(self._hourly)
            self._drifts[hours] = float(np.median(np.abs(levels[hours:] - levels[:-hours])))
        return _DRIFT_MARGIN * self._drifts[hours] * min(1.0, age_s / (hours * HOUR))
