"""How far open a valve is, and the loss that it then adds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simulator_twin.arrays import Floats

GATE_VALVE = (
    (12.5, 97.8), (25.0, 17.0), (37.5, 5.52), (50.0, 2.06),
    (62.5, 0.81), (75.0, 0.26), (87.5, 0.07), (100.0, 0.0),
)  # fmt: skip
"""Percent open and loss coefficient: the usual textbook figures for a gate in a round pipe."""
TAIL_POWER = 2.5
"""Below a curve's first point, the loss goes as the opening to minus this power. The first two
points of GATE_VALVE have about that slope.
"""
LEAST_PERCENT = 1e-3
"""A smaller opening counts as this one, which keeps the loss finite. Chosen by judgement."""


@dataclass(frozen=True)
class ValveCurve:
    """Between its points, one plus the loss follows a power of the opening."""

    points: tuple[tuple[float, float], ...] = GATE_VALVE

    @cached_property
    def _logs(self) -> tuple[Floats, Floats]:
        points = sorted(self.points)
        (percent, loss), least = points[0], points[-1][1]
        tail = (LEAST_PERCENT, loss * (percent / LEAST_PERCENT) ** TAIL_POWER)
        percents, losses = np.array([tail, *points]).T
        return np.log(percents), np.log1p(losses - least)

    def loss(self, percent_open: float) -> float:
        """Beyond that of the open valve."""
        percents, losses = self._logs
        place = np.log(max(percent_open, LEAST_PERCENT))
        return float(np.expm1(np.interp(place, percents, losses)))

    def percent_open(self, loss: float) -> float:
        percents, losses = self._logs
        return float(np.exp(np.interp(np.log1p(loss), losses[::-1], percents[::-1])))
