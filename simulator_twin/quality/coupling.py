"""How far two water-quality signals usually wander together, as pH and redox potential do."""

from __future__ import annotations

import math

import numpy as np

from simulator_twin.quality.baselines import MINUTE

# Chosen by judgement.
_SLOT_S, _DAY_SLOTS = 15 * MINUTE, 96
_MOST_SLOTS, _LEAST_SLOTS = 7 * _DAY_SLOTS, _DAY_SLOTS
_RECENT_SLOTS = _DAY_SLOTS // 2
"""These are left out, since they may hold a contamination that is creeping in."""


class Wandering:
    """One signal's distance from its baseline, once in each quarter of an hour with no event."""

    def __init__(self) -> None:
        self._errors: dict[int, float] = {}

    def learn(self, at_s: float, error: float) -> None:
        self._errors.setdefault(int(at_s // _SLOT_S), error)
        if len(self._errors) > _MOST_SLOTS:
            del self._errors[next(iter(self._errors))]

    def discount(self, other: Wandering, are_alike: bool) -> float:
        """From 1 to the root of 2: how many times further both must go for that to be as rare as
        for unrelated signals. `are_alike` says whether they have gone the same way.
        """
        pairs = [(own, other._errors[k]) for k, own in self._errors.items() if k in other._errors]
        pairs = pairs[:-_RECENT_SLOTS]
        if len(pairs) < _LEAST_SLOTS:
            return 1.0
        first, second = np.transpose(pairs)
        scale = math.sqrt((first @ first) * (second @ second))
        correlation = float(first @ second) / scale if scale else 0.0
        return math.sqrt(1 + max(correlation if are_alike else -correlation, 0))
