"""Keeps each sensor's record against the model, and names those that cannot be believed."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.network.elements import DAY_S, HOUR_S

ACCUSE_AT, CLEAR_AT = 3.5, 1.5
"""The running mean of a sensor's residual, in standard deviations."""

FROZEN_AFTER = 4
"""Readings; fewer may only be lost updates."""

MEMORY_S = HOUR_S
MAX_SHARE = 0.3
"""Of the running mean that one reading can make up, however long since the last."""


class SensorHealth:
    """Arrays run over the sensors; a value is NaN where there is no new reading."""

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        self._sensors, count = sensors, len(sensors)
        self.reasons: dict[int, str] = {}
        self._values = np.full(count, np.nan)
        self._lowest, self._highest = np.zeros(count), np.zeros(count)
        self._drift, self._stuck_readings = np.zeros(count), np.zeros(count)
        self._hits, self._readings = np.zeros(count), np.zeros(count)

    @property
    def left_out(self) -> Flags:
        return np.isin(np.arange(len(self._sensors)), list(self.reasons))

    def accuracy(self) -> float | None:
        """The share of about the last day's readings that the twin foresaw within tolerance."""
        counted = (self._readings > 0) & ~self.left_out
        return (
            float((self._hits[counted] / self._readings[counted]).mean()) if counted.any() else None
        )

    def find_frozen(self, values: Floats, modelled: Floats, tolerances: Floats) -> Flags:
        """Accuses sensors that stand still while the model moves. Returns those that repeat."""
        repeats = values == self._values
        moved = ~np.isnan(values) & ~repeats
        self._values[moved] = values[moved]
        self._lowest = np.where(moved, modelled, np.minimum(self._lowest, modelled))
        self._highest = np.where(moved, modelled, np.maximum(self._highest, modelled))
        for k in np.flatnonzero(moved).tolist():
            if self.reasons.get(k, "").startswith("frozen"):
                del self.reasons[k]
        stuck = repeats & (self._highest - self._lowest > tolerances)
        self._stuck_readings = np.where(moved, 0, self._stuck_readings + stuck)
        for k in np.flatnonzero(self._stuck_readings >= FROZEN_AFTER).tolist():
            self.reasons.setdefault(
                k, f"frozen at {self._values[k]:g} while the model says it should move"
            )
        return repeats  # type: ignore[no-any-return]

    def weigh(self, residuals: Floats, scores: Floats, elapsed_s: float) -> None:
        """`scores` are the residuals in standard deviations. Accuses at most the worst sensor."""
        seen = ~np.isnan(scores)
        share = min(1 - math.exp(-elapsed_s / MEMORY_S), MAX_SHARE)
        self._drift[seen] += share * (np.clip(scores[seen], -6, 6) - self._drift[seen])
        fading = math.exp(-elapsed_s / DAY_S)
        self._hits = fading * self._hits + (np.abs(scores) <= 2)
        self._readings = fading * self._readings + seen
        for k in [k for k, why in self.reasons.items() if why.startswith("reads")]:
            if seen[k] and abs(self._drift[k]) < CLEAR_AT:
                del self.reasons[k]
        drift = np.where(self.left_out | ~seen, 0, np.abs(self._drift))
        if drift.max(initial=0) > ACCUSE_AT:
            self.accuse(int(drift.argmax()), residuals[drift.argmax()])
            # What it did to the estimate made the others look wrong too.
            self._drift[~self.left_out] /= 2

    def accuse(self, sensor: int, residual: float) -> None:
        side = "high" if residual > 0 else "low"
        self._drift[sensor] = math.copysign(max(abs(self._drift[sensor]), ACCUSE_AT), residual)
        self.reasons[sensor] = (
            f"reads {abs(residual):.3g} too {side} for the model and the other sensors"
        )
