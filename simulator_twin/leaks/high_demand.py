"""Notices at once that a zone draws much more than usual, long before a burst can be called one.

A burst alarm must rarely be false, so it takes three hours or more, and on a first day it may never
come. High demand raises no alarm. It only makes plans keep more water, so it may often be wrong.
"""

from __future__ import annotations

from collections import deque

import numpy as np

# These were chosen by judgement.
LEAST_SHARE = 0.15
"""Of the zone's mean demand: three times the usual hourly error of a forecast."""
ENDS_BELOW_SHARE, ENDS_AFTER_HOURS = 0.1, 2
"""It is over once the excess has been under this share of the mean for so many hours."""
LONGEST_HOURS = 48
"""A rise that lasts longer is the new usual, for which the forecast has had time to allow."""
USUAL_HOURS = 24
"""How many ordinary hours give the zone's mean demand, and its ratio to the file's pattern."""


class HighDemandWatch:
    def __init__(self) -> None:
        self.is_high = False
        self._ordinary: deque[tuple[float, float]] = deque(maxlen=USUAL_HOURS)
        """The demand and the pattern in the last ordinary hours, in L/s."""
        self._hours = self._calm_hours = 0

    def add(self, demand_lps: float, pattern_lps: float, over_past_days_lps: float) -> None:
        """Takes one hour. `over_past_days_lps` is its excess over the same hour of earlier days.

        Demand must exceed both those days and the pattern, since either alone can be off: the
        pattern in an old model, and the earlier days where demand follows a weekly pattern.
        """
        demands, patterns = np.array(self._ordinary or [(pattern_lps, pattern_lps)]).T
        ratio = demands.sum() / patterns.sum() if patterns.sum() > 0 else 1.0
        excess, mean = float(demand_lps - ratio * pattern_lps), max(float(demands.mean()), 1e-6)
        if self.is_high:  # the earlier days soon include the rise, so only the pattern ends it
            self._hours += 1
            self._calm_hours = (self._calm_hours + 1) * (excess < ENDS_BELOW_SHARE * mean)
            if self._hours >= LONGEST_HOURS:
                self._ordinary.clear()
            self.is_high = self._calm_hours < ENDS_AFTER_HOURS and self._hours < LONGEST_HOURS
        elif min(excess, over_past_days_lps) > LEAST_SHARE * mean:
            self.is_high, self._hours, self._calm_hours = True, 0, 0
        if not self.is_high:
            self._ordinary.append((demand_lps, pattern_lps))
