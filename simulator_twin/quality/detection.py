"""Finds water-quality events at one sensor station, a reading at a time, from the past alone.

`baselines` learns what is usual for each signal, and scores a reading by its distance from that, in
standard deviations. `excursions` follows how long each signal's score stays high. This module
decides when the excursions of a station's signals amount to an event.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from simulator_twin.quality.baselines import DAY, GAP_S, HOUR, MINUTE
from simulator_twin.quality.excursions import AWAY, Signal, SignalWatch

__all__ = ["Detector", "Event", "Signal"]

# Chosen by judgement, and tuned on the first half of the GECCO 2018 record; see
# docs/reference/benchmarks.md. Scores are in standard deviations, at a sensitivity of 1.
_SUSTAINED_LIMIT, _BRIEF_LIMIT = 4.5, 5.0
"""Two signals raise an event when each has a sustained score, or a brief score, this high."""
_ALONE_LIMIT = 6.0
"""One signal raises an event by itself with this score."""
_FRESH_S = 16 * MINUTE
"""Signals that are read at different moments count as together within this time. It is just over
the longest supported interval between readings, 15 minutes.
"""
_QUIET_S = 10 * MINUTE
"""An event ends this long after its last abnormal reading."""
_HOLD_ALONE_S, _HOLD_TOGETHER_S = 8 * HOUR, DAY
"""After this long, a shift in one signal, or in several, is accepted as the new baseline."""


@dataclass(frozen=True)
class Event:
    start_s: float
    """The estimated onset."""
    raised_s: float
    """The same for as long as the event lasts, so it identifies the event."""
    last_s: float
    """The latest abnormal reading."""
    signals: tuple[str, ...]
    strength: float
    """The peak so far, as a multiple of what raises an event. A threshold counts as 1."""
    text: str


class Detector:
    """Raises an event when a threshold is passed, when several signals leave their baselines
    together, or when one goes far and stays there.

    A sensitivity of 2 halves the deviations that this takes; thresholds are not affected.
    """

    def __init__(self, signals: Sequence[Signal], sensitivity: float = 1.0) -> None:
        if not 0 < sensitivity < math.inf:
            raise ValueError(f"the sensitivity is {sensitivity}; give a number above 0")
        names = [signal.name for signal in signals]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two signals are called {repeated[0]!r}; rename one")
        self._watches = [SignalWatch(signal) for signal in signals]
        self._sensitivity = sensitivity
        self._at_s = -math.inf
        self._several_s = -math.inf
        """When several signals were last seen to hold an event open."""
        self._event: Event | None = None
        self._findings: dict[str, tuple[float, str]] = {}

    @property
    def ready(self) -> bool:
        """Whether any watched signal is being read and has a baseline to be judged against."""
        return any(w.baseline.ready and self._at_s - w.read_s <= GAP_S for w in self._watches)

    def update(self, at_s: float, values: Mapping[str, float]) -> Event | None:
        """Takes the readings of one moment, and gives the event in progress.

        A moment that is not later than the last is passed over, as when a clock is set back.
        """
        if not math.isfinite(at_s):
            raise ValueError(f"the time is {at_s}; give seconds since 1970")
        if at_s <= self._at_s:
            return self._event
        if at_s - self._at_s > GAP_S:
            self._event = None
        self._at_s = at_s
        for watch in self._watches:
            if math.isfinite(value := values.get(watch.signal.name, math.nan)):
                watch.read(at_s, float(value), self._sensitivity)
        self._accept_shifts()
        strength = self._raise_alarms()
        abnormal = [w for w in self._watches if (w.trip or w.alarmed) and at_s - w.read_s <= GAP_S]
        if fresh := [watch for watch in abnormal if watch.read_s == at_s]:
            self._record(self._signals_of_new_event(abnormal) or fresh, strength)
        elif self._event and not abnormal and at_s - self._event.last_s >= _QUIET_S:
            self._event = None
        self._event = self._event or self._swing_event()
        for watch in self._watches:
            if self._event:
                watch.swings.forget()
            elif watch.read_s == at_s and watch.baseline.ready:
                watch.wandering.learn(at_s, watch.value - watch.baseline.level)
        return self._event

    def _swing_event(self) -> Event | None:
        at_s = self._at_s
        found = {w.signal: w.swing for w in self._watches if w.swing and w.read_s == at_s}
        if not found:
            return None
        self._findings = {
            signal.name: (
                abs(swing.furthest - swing.before),
                f"{signal.title} swung from {swing.before:.4g} to "
                f"{signal.amount(swing.furthest)} and back",
            )
            for signal, (swing, _) in found.items()
        }
        return Event(
            start_s=min(swing.start_s for swing, _ in found.values()),
            raised_s=at_s,
            last_s=at_s,
            signals=tuple(self._findings),
            strength=max(strength for _, strength in found.values()),
            text=", and ".join(text for _, text in self._findings.values()) + ".",
        )

    def _accept_shifts(self) -> None:
        """Ends the alarm of a signal whose shift has lasted, or that only counted beside others."""
        alarmed = [w for w in self._watches if w.alarmed and self._at_s - w.read_s <= GAP_S]
        hold_s = _HOLD_TOGETHER_S if len(alarmed) > 1 else _HOLD_ALONE_S
        for watch in alarmed:
            if watch.since_s is not None and self._at_s - watch.since_s > hold_s:
                watch.start_afresh()
            elif len(alarmed) == 1 and not watch.alarmed_alone:
                watch.alarmed = False

    def _raise_alarms(self) -> float:
        """Marks the signals whose excursions amount to an event, and gives its strength."""
        away = [
            w for w in self._watches if w.since_s is not None and self._at_s - w.read_s <= _FRESH_S
        ]
        ratios = {
            w: max(w.brief_score / _BRIEF_LIMIT, w.sustained_score / _SUSTAINED_LIMIT) for w in away
        }
        if any(w.brief_score / w.baseline.alone_factor >= _ALONE_LIMIT for w in away):
            # Beside a signal that is far out, a second need only reach the score of an excursion.
            ratios = {w: max(ratio, w.brief_score / AWAY) for w, ratio in ratios.items()}
        together = [watch for watch in away if ratios[watch] >= 1]
        # It takes two, so the second highest decides.
        strength = sorted(ratios.values())[-2] if len(together) >= 2 else 0.0
        if len(together) == 2 and self._event is None:
            first, second = together
            errors = [watch.value - watch.baseline.level for watch in together]
            strength /= first.wandering.discount(second.wandering, math.prod(errors) > 0)
        for watch in together if strength >= 1 else ():
            watch.alarmed = watch.alarmed_with_others = True
        for watch in away:
            if watch.alone_score >= _ALONE_LIMIT and (
                watch.alarmed_alone or not watch.is_recurring()
            ):
                watch.alarmed = watch.alarmed_alone = True
                strength = max(strength, watch.alone_score / _ALONE_LIMIT)
        return strength

    def _signals_of_new_event(self, abnormal: list[SignalWatch]) -> list[SignalWatch]:
        """The signals that open a new event, if any do.

        One instrument that has shifted can hold an event open for hours. So that it does not hide a
        real one, two or more signals whose excursions began in the last hour can replace that
        event with a new one.
        """
        if self._event is None:
            return abnormal
        recent_s = self._at_s - HOUR
        new = [w for w in abnormal if w.alarmed and w.since_s is not None and w.since_s > recent_s]
        older = len(abnormal) - len(new)
        if older > 1:
            self._several_s = self._at_s
        if max(self._event.raised_s, self._several_s) > recent_s or len(new) < 2 or not older:
            return []
        self._event = None
        return new

    def _record(self, watches: list[SignalWatch], strength: float) -> None:
        """Opens or extends the event, keeping each signal's largest change for its text."""
        at_s, before = self._at_s, self._event
        if before is None:
            self._findings = {}
        for watch in watches:
            name, usual = watch.signal.name, watch.baseline.level
            if watch.trip:
                self._findings[name] = (math.inf, watch.trip)
            elif (size := abs(watch.value - usual)) > self._findings.get(name, (-1.0, ""))[0]:
                verb = "rose" if watch.value > usual else "fell"
                self._findings[name] = (
                    size,
                    f"{watch.signal.title} {verb} from {usual:.4g} to "
                    f"{watch.signal.amount(watch.value)}",
                )
        onset_s = min(at_s if watch.since_s is None else watch.since_s for watch in watches)
        names = tuple(w.signal.name for w in self._watches if w.signal.name in self._findings)
        self._event = Event(
            start_s=before.start_s if before else onset_s,
            raised_s=before.raised_s if before else at_s,
            last_s=at_s,
            signals=names,
            strength=max(strength, before.strength if before else 1.0),
            text=", and ".join(self._findings[name][1] for name in names) + ".",
        )
