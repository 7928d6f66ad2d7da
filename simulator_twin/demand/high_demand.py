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
LEAST_SPREADS, ERROR_HOURS = 2.5, 24 * 7
"""Where demand varies more, the excess must also be so many standard deviations of the ordinary
hours in this time, once there is a day of them. Plans already keep a margin for such variation.
"""
ENDS_BELOW, ENDS_AFTER_HOURS = 2 / 3, 2
"""It is over once the excess has been under this share of the threshold for so many hours."""
LONGEST_HOURS = 48
"""A rise that lasts longer is the new usual, for which the forecast has had time to allow."""
USUAL_HOURS = 24
"""How many ordinary hours give the zone's mean demand, and its ratio to the file's pattern."""


class HighDemandWatch:
    def __init__(self) -> None:
        self.is_high = False
        self._ordinary: deque[tuple[float, float]] = deque(maxlen=USUAL_HOURS)
        """The demand and the pattern in the last ordinary hours, in L/s."""
        self._errors: deque[tuple[float, float]] = deque(maxlen=ERROR_HOURS)
        """Those hours' excess over the pattern and over the earlier days."""
        self._hours = self._calm_hours = 0

    def add(self, demand_lps: float, pattern_lps: float, over_past_days_lps: float) -> None:
        """Takes one hour. `over_past_days_lps` is its excess over the same hour of earlier days.

        Demand must exceed both those days and the pattern, since either alone can be off: the
        pattern in an old model, and the earlier days where demand follows a weekly pattern.
        """
        demands, patterns = np.array(self._ordinary or [(pattern_lps, pattern_lps)]).T
        ratio = demands.sum() / patterns.sum() if patterns.sum() > 0 else 1.0
        excess, mean = float(demand_lps - ratio * pattern_lps), max(float(demands.mean()), 1e-6)
        threshold = max(LEAST_SHARE * mean, LEAST_SPREADS * self._spread_lps())
        if self.is_high:  # the earlier days soon include the rise, so only the pattern ends it
            self._hours += 1
            self._calm_hours = (self._calm_hours + 1) * (excess < ENDS_BELOW * threshold)
            if self._hours >= LONGEST_HOURS:
                self._ordinary.clear()
            self.is_high = self._calm_hours < ENDS_AFTER_HOURS and self._hours < LONGEST_HOURS
        elif min(excess, over_past_days_lps) > threshold:
            self.is_high, self._hours, self._calm_hours = True, 0, 0
        if not self.is_high:
            self._ordinary.append((demand_lps, pattern_lps))
            self._errors.append((excess, over_past_days_lps))

    def _spread_lps(self) -> float:
        """The root mean square error of whichever of the two foresees this zone better."""
        if len(self._errors) < USUAL_HOURS:
            return 0.0
        return float(np.sqrt(np.square(self._errors).mean(axis=0)).min())
