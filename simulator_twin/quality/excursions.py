"""Follows one water-quality signal as it leaves its baseline or its thresholds, and returns."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from statistics import median_low

from simulator_twin.quality.baselines import DAY, GAP_S, HOUR, MINUTE, Baseline

AWAY = 3.0
"""In deviations of the signal's noise, at a sensitivity of 1."""
_READINGS = 3
"""Fewer in a row are a spike."""
_TOGETHER_S, _ALONE_S = 5 * MINUTE, 8 * MINUTE
_DOUBT_S = 10 * MINUTE
"""How long an odd reading is kept from the baseline, in case an event follows."""
_HABIT_S, _HABIT_MARGIN = 14 * DAY, 2.0


@dataclass(frozen=True)
class Signal:
    name: str
    below: float | None = None
    above: float | None = None
    """A reading under `below` or over `above` raises an event at once."""
    watched: bool = True
    """Whether it is also judged against its own past."""

    def __post_init__(self) -> None:
        if any(each is not None and math.isnan(each) for each in (self.below, self.above)):
            raise ValueError(f"a threshold of {self.name!r} is not a number")
        if self.below is not None and self.above is not None and self.below > self.above:
            raise ValueError(
                f"every reading of {self.name!r} is below {self.below:g} or above "
                f"{self.above:g}; swap the thresholds"
            )


class SignalWatch:
    """One signal's present excursion from its baseline, if it has one."""

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.baseline = Baseline()
        self.read_s = -math.inf
        self.value = 0.0
        self.trip = ""
        self.since_s: float | None = None
        """When the excursion began."""
        self.alarmed = self.accompanied = self.far = False
        """Whether it is part of an event, with others, and enough for one by itself."""
        self.clear = self.sustained = self.alone = 0.0
        """Deviations held for a few readings, for some minutes, and for longer."""
        self._scores: deque[tuple[float, float]] = deque(maxlen=1000)
        self._doubtful: deque[tuple[float, float]] = deque(maxlen=2000)
        self._peak = 0.0
        self._habits: deque[tuple[float, float]] = deque(maxlen=200)

    def read(self, at_s: float, value: float, sensitivity: float) -> None:
        if at_s - self.read_s > GAP_S:
            self.start_afresh()
        self.read_s, self.value, self.trip = at_s, value, ""
        if self.signal.below is not None and value < self.signal.below:
            self.trip = f"{self.signal.name} read {value:.4g}, below {self.signal.below:g}"
        if self.signal.above is not None and value > self.signal.above:
            self.trip = f"{self.signal.name} read {value:.4g}, above {self.signal.above:g}"
        if self.signal.watched:
            self._judge(at_s, value, sensitivity)

    def is_habit(self) -> bool:
        """Whether it has lately gone about as far by itself, as a flow or a dosed signal does."""
        sizes = sorted(size for at_s, size in self._habits if self.read_s - at_s < _HABIT_S)
        return len(sizes) >= 2 and abs(self.value - self.baseline.level) < _HABIT_MARGIN * sizes[-2]

    def _judge(self, at_s: float, value: float, sensitivity: float) -> None:
        score = sensitivity * self.baseline.deviations(at_s, value)
        self._scores.append((at_s, score))
        while len(self._scores) > _READINGS and self._scores[1][0] <= at_s - _ALONE_S:
            self._scores.popleft()
        if self.since_s is None:
            if score < AWAY:
                self.baseline.learn(at_s, value)
                return
            self.since_s = at_s
        self.clear = min(self._latest(0.0))
        latest = self._latest(_TOGETHER_S)
        self.sustained = min(median_low(latest), sorted(latest)[-_READINGS], max(latest[:2]))
        longer = sorted(self._latest(_ALONE_S))
        held = min(longer[int(0.4 * len(longer))], longer[-_READINGS], max(latest[:2]))
        self.alone = held / self.baseline.caution
        if held >= AWAY:
            self._peak = max(self._peak, abs(value - self.baseline.level))
        if not self.alarmed:
            self._doubtful.append((at_s, value))
        if score < AWAY and median_low(latest) < AWAY:
            self._end_excursion()
        elif not self.alarmed:
            while len(self._doubtful) > _READINGS and self._doubtful[0][0] < at_s - _DOUBT_S:
                self.baseline.learn(*self._doubtful.popleft())

    def _latest(self, span_s: float) -> list[float]:
        """Newest first: the scores that cover a span, and never fewer than outlast a spike."""
        found = []
        for at_s, score in reversed(self._scores):
            found.append(score)
            if len(found) >= _READINGS and at_s <= self.read_s - span_s:
                return found
        return found + [0.0] * _READINGS

    def _end_excursion(self) -> None:
        # A brief alarm teaches nothing: the same may happen again, and matter again.
        lasting = self.since_s is not None and self.read_s - self.since_s > HOUR
        if self._peak and not self.accompanied and (lasting or not self.alarmed):
            self._habits.append((self.read_s, self._peak))
        if not self.alarmed and len(self._doubtful) > _READINGS + 1:  # else it was a spike
            for reading in self._doubtful:
                self.baseline.learn(*reading)
        self._doubtful.clear()
        self.since_s = None
        self.alarmed = self.accompanied = self.far = False
        self.clear = self.sustained = self.alone = self._peak = 0.0

    def start_afresh(self) -> None:
        self._end_excursion()
        self._scores.clear()
        self.baseline.restart()
