"""Watches one zone's hourly demand for a sudden rise that stays."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

ALLOWANCE, MOST_PER_HOUR, ALARM_AT = 2.0, 3.0, 6.0
"""Each hour adds its excess beyond the allowance, in standard deviations, to a running sum."""

FIRST_SPREAD = 0.1
LEAST_SHARE = 0.04
REPAIRED_AFTER_HOURS = 6


@dataclass(frozen=True)
class Burst:
    zone: str
    since: datetime
    size_lps: float

    @property
    def text(self) -> str:
        return f"possible burst in {self.zone}: {self.size_lps:.1f} L/s more than forecast since {self.since:%Y-%m-%d %H:%M} UTC"


class BurstWatch:
    """Known bursts are taken off the demand, so the usual stays clean and a second one shows."""

    def __init__(self, zone: str, least_lps: float) -> None:
        self._zone, self._least_lps = zone, least_lps
        self.bursts: list[Burst] = []
        self._usual: dict[object, deque[float]] = {}
        self._departures: deque[float] = deque(maxlen=24)
        self._errors: deque[float] = deque(maxlen=24 * 7)
        self._demands: deque[float] = deque(maxlen=24)
        self._run: list[tuple[datetime, float]] = []
        self._sum, self._low_hours = 0.0, 0

    def add_hour(
        self,
        start: datetime,
        clock_hour: int,
        is_rest_day: bool,
        demand_lps: float,
        pattern_lps: float,
    ) -> None:
        demand = demand_lps - sum(burst.size_lps for burst in self.bursts)
        slots = [
            self._usual.setdefault(key, deque(maxlen=7))
            for key in ((clock_hour, is_rest_day), clock_hour)
        ]
        departure = demand - pattern_lps - float(np.median(slots[0] or slots[1] or [0.0]))
        # A slow change is the weather's or the season's, so the last day's level is allowed for.
        excess = departure - float(np.median(self._departures or [0.0]))
        self._demands.append(max(demand, pattern_lps))
        mean_lps, errors = float(np.mean(self._demands)), np.abs(self._errors)
        learned = np.percentile(errors, 90) / 1.645 if len(errors) else 0.0
        trust = len(errors) / (len(errors) + 12)
        spread = max(trust * learned + (1 - trust) * FIRST_SPREAD * mean_lps, 1e-6)

        self._sum = max(self._sum + min(excess / spread - ALLOWANCE, MOST_PER_HOUR), 0.0)
        self._run = [*self._run[-23:], (start, excess)] if self._sum else []
        size = float(np.median([lps for _, lps in self._run[-4:]] or [0.0]))
        if self._sum >= ALARM_AT and size >= max(self._least_lps, LEAST_SHARE * mean_lps):
            self.bursts.append(Burst(self._zone, self._run[0][0], size))
            self._sum, self._run = 0.0, []
        elif self._is_repaired(excess):
            self.bursts.pop()
            self._departures.clear()
        elif not self._low_hours and (not self._run or len(self._run) > 12):
            self._departures.append(departure)
            self._errors.append(excess)
            for slot in slots:
                slot.append(demand - pattern_lps)
            if (
                self.bursts and (start - self.bursts[-1].since).days < 1
            ):  # its first day refines its size
                self.bursts[-1] = replace(
                    self.bursts[-1], size_lps=self.bursts[-1].size_lps + 0.1 * excess
                )

    def _is_repaired(self, excess: float) -> bool:
        low = bool(self.bursts) and excess < -0.6 * self.bursts[-1].size_lps
        self._low_hours = (self._low_hours + 1) * low % (REPAIRED_AFTER_HOURS + 1)
        return self._low_hours == REPAIRED_AFTER_HOURS
