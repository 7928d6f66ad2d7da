"""Finds water-quality events at one sensor station, a reading at a time, from the past alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from simulator_twin.quality.baselines import DAY, GAP_S, HOUR, MINUTE
from simulator_twin.quality.excursions import AWAY, Signal, SignalWatch

__all__ = ["Detector", "Event", "Signal"]

_TOGETHER, _CLEAR, _ALONE = 4.5, 5.0, 6.0
"""In deviations of a signal's noise, at a sensitivity of 1."""
_FRESH_S = 16 * MINUTE
"""Signals that are read at different moments count as together within this time."""
_QUIET_S = 10 * MINUTE
_HOLD_ALONE_S, _HOLD_TOGETHER_S = 8 * HOUR, DAY
"""After this long, a shift is the new normal."""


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
        self._probes = [SignalWatch(signal) for signal in signals]
        self._sensitivity = sensitivity
        self._at_s = -math.inf
        self._several_s = -math.inf
        """When several signals were last seen to hold an event open."""
        self._event: Event | None = None
        self._findings: dict[str, tuple[float, str]] = {}

    @property
    def ready(self) -> bool:
        """Whether any watched signal is being read and has a baseline to be judged against."""
        return any(p.baseline.ready and self._at_s - p.read_s <= GAP_S for p in self._probes)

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
        for probe in self._probes:
            if math.isfinite(value := values.get(probe.signal.name, math.nan)):
                probe.read(at_s, float(value), self._sensitivity)
        self._accept_shifts()
        strength = self._raise_alarms()
        abnormal = [p for p in self._probes if (p.trip or p.alarmed) and at_s - p.read_s <= GAP_S]
        if fresh := [probe for probe in abnormal if probe.read_s == at_s]:
            self._record(self._newcomers(abnormal) or fresh, strength)
        elif self._event and not abnormal and at_s - self._event.last_s >= _QUIET_S:
            self._event = None
        return self._event

    def _accept_shifts(self) -> None:
        alarmed = [p for p in self._probes if p.alarmed and self._at_s - p.read_s <= GAP_S]
        hold_s = _HOLD_TOGETHER_S if len(alarmed) > 1 else _HOLD_ALONE_S
        for probe in alarmed:
            if probe.since_s is not None and self._at_s - probe.since_s > hold_s:
                probe.start_afresh()
            elif len(alarmed) == 1 and not probe.far:
                probe.alarmed = False  # It only counted beside others, and they are back.

    def _raise_alarms(self) -> float:
        """Marks the signals whose excursions amount to an event, and gives its strength."""
        away = [
            p for p in self._probes if p.since_s is not None and self._at_s - p.read_s <= _FRESH_S
        ]
        shares = {p: max(p.clear / _CLEAR, p.sustained / _TOGETHER) for p in away}
        if any(p.clear / p.baseline.caution >= _ALONE for p in away):
            # Beside a signal that is far out, a second need only be away.
            shares = {p: max(share, p.clear / AWAY) for p, share in shares.items()}
        together = [probe for probe in away if shares[probe] >= 1]
        strength = 0.0
        if len(together) >= 2:
            strength = sorted(shares.values())[-2]
            for probe in together:
                probe.alarmed = probe.accompanied = True
        for probe in away:
            if probe.alone >= _ALONE and (probe.far or not probe.is_habit()):
                probe.alarmed = probe.far = True
                strength = max(strength, probe.alone / _ALONE)
        return strength

    def _newcomers(self, abnormal: list[SignalWatch]) -> list[SignalWatch]:
        """The signals that open a new event, if any do: one shifted probe must not hide it."""
        if self._event is None:
            return abnormal
        recent_s = self._at_s - HOUR
        new = [p for p in abnormal if p.alarmed and p.since_s is not None and p.since_s > recent_s]
        older = len(abnormal) - len(new)
        if older > 1:
            self._several_s = self._at_s
        if max(self._event.raised_s, self._several_s) > recent_s or len(new) < 2 or not older:
            return []
        self._event = None
        return new

    def _record(self, probes: list[SignalWatch], strength: float) -> None:
        at_s, before = self._at_s, self._event
        if before is None:
            self._findings = {}
        for probe in probes:
            name, usual = probe.signal.name, probe.baseline.level
            if probe.trip:
                self._findings[name] = (math.inf, probe.trip)
            elif (size := abs(probe.value - usual)) > self._findings.get(name, (-1.0, ""))[0]:
                verb = "rose" if probe.value > usual else "fell"
                self._findings[name] = (
                    size,
                    f"{name} {verb} from {usual:.4g} to {probe.value:.4g}",
                )
        onset_s = min(at_s if probe.since_s is None else probe.since_s for probe in probes)
        names = tuple(p.signal.name for p in self._probes if p.signal.name in self._findings)
        self._event = Event(
            start_s=before.start_s if before else onset_s,
            raised_s=before.raised_s if before else at_s,
            last_s=at_s,
            signals=names,
            strength=max(strength, before.strength if before else 1.0),
            text=", and ".join(self._findings[name][1] for name in names) + ".",
        )
