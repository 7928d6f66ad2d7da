"""Finds a small swing of one water-quality signal: out and back within about 20 minutes.

Such a swing may go no further than the signal drifts in an hour or two, so no baseline shows it.
It is compared with the largest swings that the signal has lately made by itself.
"""

from __future__ import annotations

import math
from collections import deque
from heapq import nlargest
from itertools import groupby
from statistics import median, median_low
from typing import NamedTuple

from simulator_twin.quality.baselines import DAY, HOUR, MINUTE, SPACING_S

# Chosen by judgement, and tuned with the constants of `detection`.
_SMOOTHING_S, _LEAST_SMOOTHED = 4.5 * MINUTE, 3
"""Readings pass through a running median of this length, and of at least so many."""
_WINDOW_S, _LEAST_READINGS = 22 * MINUTE, 5
_MOST_LEG_FACTOR = 3.0
"""A swing's size is the way out plus the way back, but at most this many times the shorter."""
_LEAST_SIZE_STEPS, _LEAST_RANGE_STEPS = 5.5, 4.5
"""In steps of the instrument: it must pass this size, or its readings must span this range."""
_HELD_S = 5 * MINUTE
"""The readings must stay beyond half its height for so long, or it is a burst of spikes."""
_BLOCK_S, _LEAST_BLOCKS, _MOST_BLOCKS = 12 * HOUR, 7, 28
"""The largest swing of each such time is kept."""
_USUAL_MARGIN, _LARGEST_MARGIN = 1.8, 1.55
"""A swing must be so many times the median of those, and the second largest of them. So one
that was missed does not hide the next.
"""
_TOO_ERRATIC = 2.0
"""If the latter is more than this many times the median, there is no telling what is normal."""
_MOST_ALARMS, _ALARMS_WITHIN_S = 4, 14 * DAY
"""After so many alarms in this time, a signal's swings are learned as its own."""


class Swing(NamedTuple):
    start_s: float
    before: float
    furthest: float
    size: float


class SwingWatch:
    def __init__(self) -> None:
        self._raw: deque[tuple[float, float]] = deque()
        self._window: deque[tuple[float, float]] = deque()
        self._pending: deque[tuple[float, float]] = deque()
        """Sizes are learned late, in case they prove to be the start of an event."""
        self._peaks: deque[float] = deque(maxlen=_MOST_BLOCKS)
        self._alarms_s: deque[float] = deque(maxlen=_MOST_ALARMS)
        self._peak = self._block_s = 0.0
        self._limit = math.inf

    def read(
        self, at_s: float, value: float, sensitivity: float, resolution: float
    ) -> tuple[Swing, float] | None:
        """Gives a swing that ends with this reading and passes the limit, and by what factor."""
        if self._raw and (step_s := at_s - self._raw[-1][0]) < SPACING_S:
            return None
        if not self._raw or step_s > _WINDOW_S:
            self.forget()
            step_s = 0.0
        self._smooth(at_s, value)
        if len(self._window) < _LEAST_READINGS:
            return None
        swing = self._swing()
        self._learn(at_s, step_s, swing.size)
        values = [each for _, each in self._window]
        is_clear = (
            swing.size > _LEAST_SIZE_STEPS * resolution
            or max(values) - min(values) > _LEAST_RANGE_STEPS * resolution
        )
        strength = sensitivity * swing.size / self._limit
        if strength < 1 or not (is_clear and self._is_held(swing)):
            return None
        if len(self._alarms_s) == _MOST_ALARMS and at_s - self._alarms_s[0] < _ALARMS_WITHIN_S:
            self._peaks.append(swing.size)
            self._set_limit()
        self._alarms_s.append(at_s)
        return swing, strength

    def forget(self) -> None:
        """Drops the latest readings, as those of an event."""
        self._raw.clear()
        self._window.clear()
        self._pending.clear()

    def _smooth(self, at_s: float, value: float) -> None:
        raw, window = self._raw, self._window
        raw.append((at_s, value))
        count = max(sum(each_s >= at_s - _SMOOTHING_S for each_s, _ in raw), _LEAST_SMOOTHED)
        if len(raw) > count:
            window.append((at_s, median_low(raw[-1 - k][1] for k in range(count))))
        for readings, span_s in ((window, _WINDOW_S), (raw, _WINDOW_S + _SMOOTHING_S)):
            while readings and readings[0][0] <= at_s - span_s:
                readings.popleft()

    def _is_held(self, swing: Swing) -> bool:
        height = swing.furthest - swing.before
        runs = groupby(self._raw, lambda each: (each[1] - swing.before) / height > 0.5)
        times_s = ([at_s for at_s, _ in run] for is_out, run in runs if is_out)
        return any(each[-1] - each[0] >= _HELD_S for each in times_s)

    def _swing(self) -> Swing:
        """The largest that ends at the latest reading."""
        low = high = self._window[0]
        last, found = self._window[-1][1], Swing(low[0], low[1], low[1], 0.0)
        for reading in self._window:
            value = reading[1]
            low, high = reading if value <= low[1] else low, reading if value >= high[1] else high
            start_s, before = low if value > last else high
            out, back = abs(value - before), abs(value - last)
            if (size := min(out + back, _MOST_LEG_FACTOR * min(out, back))) > found.size:
                found = Swing(start_s, before, value, size)
        return found

    def _learn(self, at_s: float, step_s: float, size: float) -> None:
        self._pending.append((at_s, size))
        while self._pending[0][0] < at_s - _WINDOW_S:
            self._peak = max(self._peak, self._pending.popleft()[1])
        self._block_s += step_s
        if self._block_s >= _BLOCK_S:
            self._peaks.append(self._peak)
            self._peak = self._block_s = 0.0
            self._set_limit()

    def _set_limit(self) -> None:
        usual, largest = median(self._peaks), min(nlargest(2, self._peaks))
        is_known = len(self._peaks) >= _LEAST_BLOCKS and 0 < largest <= _TOO_ERRATIC * usual
        limit = max(_USUAL_MARGIN * usual, _LARGEST_MARGIN * largest)
        self._limit = limit if is_known else math.inf
