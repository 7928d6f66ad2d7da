"""Follows one water-quality signal as it leaves its baseline or its thresholds, and returns."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from statistics import median_low

from simulator_twin.quality.baselines import DAY, GAP_S, HOUR, MINUTE, Baseline
from simulator_twin.quality.coupling import Wandering
from simulator_twin.quality.swings import Swing, SwingWatch

# Chosen by judgement, and tuned with the constants of `detection`.
AWAY = 3.0
"""The score at which an excursion begins, in standard deviations at a sensitivity of 1."""
_READINGS = 3
"""Fewer high scores in a row are a spike, and raise nothing."""
_SUSTAINED_S, _ALONE_S = 5 * MINUTE, 8 * MINUTE
"""The spans over which the sustained score, and the score that can alarm alone, are taken."""
_ALONE_QUANTILE = 0.4
"""The quantile of the scores in that span that is taken, so that about 60% must reach it."""
_WITHHOLD_S = 10 * MINUTE
"""How long an odd reading is kept out of the baseline, in case an event follows."""
_CALM_UP_TO = 1.15
"""The swings of a signal that is more restless than this raise nothing."""
_RECURRING_S, _RECURRING_MARGIN = 14 * DAY, 2.0
"""A signal that has shifted twice by itself in this time must go this many times as far as the
second largest of those shifts to alarm alone.
"""


@dataclass(frozen=True)
class Signal:
    name: str
    below: float | None = None
    above: float | None = None
    """A reading under `below` or over `above` raises an event at once."""
    watched: bool = True
    """Whether it is also judged against its own past."""
    label: str = ""
    """What an event's text calls it, if not by its name."""
    unit: str = ""

    @property
    def title(self) -> str:
        return self.label or self.name

    def amount(self, value: float) -> str:
        return f"{value:.4g} {self.unit}".strip()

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
        self.baseline, self.swings, self.wandering = Baseline(), SwingWatch(), Wandering()
        self.swing: tuple[Swing, float] | None = None
        """One that has ended with the last reading, and its strength."""
        self.read_s = -math.inf
        self.value = 0.0
        self.trip = ""
        """Which fixed threshold the last reading passed, in words; empty if none."""
        self.since_s: float | None = None
        """When the excursion began."""
        self.alarmed = self.alarmed_with_others = self.alarmed_alone = False
        """Whether it is part of an event, and on what grounds."""
        self.brief_score = self.sustained_score = self.alone_score = 0.0
        """The score held for _READINGS readings, for most of _SUSTAINED_S, and of _ALONE_S."""
        self._scores: deque[tuple[float, float]] = deque(maxlen=1000)
        self._withheld: deque[tuple[float, float]] = deque(maxlen=2000)
        self._peak = 0.0
        self._past_shifts: deque[tuple[float, float]] = deque(maxlen=200)

    def read(self, at_s: float, value: float, sensitivity: float) -> None:
        if at_s - self.read_s > GAP_S:
            self.start_afresh()
        self.read_s, self.value, self.trip = at_s, value, ""
        signal = self.signal
        if signal.below is not None and value < signal.below:
            self.trip = f"{signal.title} read {signal.amount(value)}, below {signal.below:g}"
        if signal.above is not None and value > signal.above:
            self.trip = f"{signal.title} read {signal.amount(value)}, above {signal.above:g}"
        if self.signal.watched:
            self._judge(at_s, value, sensitivity)
            swing = self.swings.read(at_s, value, sensitivity, self.baseline.resolution)
            self.swing = swing if self.baseline.alone_factor <= _CALM_UP_TO else None

    def is_recurring(self) -> bool:
        """Whether it has lately shifted about as far by itself, as flows and dosed signals do."""
        sizes = sorted(
            size for at_s, size in self._past_shifts if self.read_s - at_s < _RECURRING_S
        )
        return (
            len(sizes) >= 2
            and abs(self.value - self.baseline.level) < _RECURRING_MARGIN * sizes[-2]
        )

    def _judge(self, at_s: float, value: float, sensitivity: float) -> None:
        """Scores a reading, and begins, extends or ends the excursion.

        Readings in an excursion reach the baseline late, and not at all once it has alarmed.
        Otherwise the baseline would follow the event and hide it.
        """
        score = sensitivity * self.baseline.deviations(at_s, value)
        self._scores.append((at_s, score))
        while len(self._scores) > _READINGS and self._scores[1][0] <= at_s - _ALONE_S:
            self._scores.popleft()
        if self.since_s is None:
            if score < AWAY:
                self.baseline.learn(at_s, value)
                return
            self.since_s = at_s
        self.brief_score = min(self._latest(0.0))
        # Each longer score is also capped by the third highest in its span, so that a spike does
        # not count, and by the higher of the last two, so that it falls when the signal returns.
        latest = self._latest(_SUSTAINED_S)
        self.sustained_score = min(median_low(latest), sorted(latest)[-_READINGS], max(latest[:2]))
        longer = sorted(self._latest(_ALONE_S))
        held = min(longer[int(_ALONE_QUANTILE * len(longer))], longer[-_READINGS], max(latest[:2]))
        self.alone_score = held / self.baseline.alone_factor
        if held >= AWAY:
            self._peak = max(self._peak, abs(value - self.baseline.level))
        if not self.alarmed:
            self._withheld.append((at_s, value))
        if score < AWAY and median_low(latest) < AWAY:
            self._end_excursion()
        elif not self.alarmed:
            while len(self._withheld) > _READINGS and self._withheld[0][0] < at_s - _WITHHOLD_S:
                self.baseline.learn(*self._withheld.popleft())

    def _latest(self, span_s: float) -> list[float]:
        """The scores that cover a span, newest first, and at least _READINGS of them.

        Zeros are added if the record does not reach back that far.
        """
        found = []
        for at_s, score in reversed(self._scores):
            found.append(score)
            if len(found) >= _READINGS and at_s <= self.read_s - span_s:
                return found
        return found + [0.0] * _READINGS

    def _end_excursion(self) -> None:
        # A brief alarm is not remembered as a recurring shift, so that a repeat alarms too.
        lasting = self.since_s is not None and self.read_s - self.since_s > HOUR
        if self._peak and not self.alarmed_with_others and (lasting or not self.alarmed):
            self._past_shifts.append((self.read_s, self._peak))
        if not self.alarmed and len(self._withheld) > _READINGS + 1:  # else it was a spike
            for reading in self._withheld:
                self.baseline.learn(*reading)
        self._withheld.clear()
        self.since_s = None
        self.alarmed = self.alarmed_with_others = self.alarmed_alone = False
        self.brief_score = self.sustained_score = self.alone_score = self._peak = 0.0

    def start_afresh(self) -> None:
        """Ends any excursion, and learns the signal's level anew."""
        self._end_excursion()
        self._scores.clear()
        self.baseline.restart()
