"""Compares each sensor with the model over time, and names those that are frozen or biased.

A sensor is frozen if it repeats one value while the model says that it should move. It is biased if
the running mean of its normalised residual, or score, is far from zero. The Kalman filter leaves
both kinds out until they recover.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.network.elements import DAY_S, HOUR_S

# Chosen by judgement, with the rest of the filter.
BIASED_AT, CLEAR_AT = 3.5, 1.5
"""In standard deviations. A sensor is left out when its bias passes the first, and taken back when
it falls under the second.
"""
MEMORY_S = HOUR_S
"""The time constant of the running mean that measures the bias."""
MAX_SHARE, MAX_SCORE = 0.3, 6
"""One reading makes up at most this share of the mean, and counts for at most this many standard
deviations. So one outlier cannot take the bias from zero to BIASED_AT.
"""
FROZEN_AFTER = 4
"""Repeated readings, counted once the model has moved. Fewer may only be lost updates."""
ACCURATE_WITHIN = 2
"""In standard deviations: a reading this near to the prediction counts towards the accuracy."""


class SensorHealth:
    """Arrays run over the sensors; a value is NaN where there is no new reading."""

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        self._sensors, count = sensors, len(sensors)
        self.reasons: dict[int, str] = {}
        """By the index of each sensor that is left out: why, in words for the operator."""
        self._values = np.full(count, np.nan)
        self._lowest, self._highest = np.zeros(count), np.zeros(count)
        """The range of the modelled value since the sensor's reading last changed."""
        self._bias, self._stuck_readings = np.zeros(count), np.zeros(count)
        self._accurate_readings, self._readings = np.zeros(count), np.zeros(count)

    @property
    def left_out(self) -> Flags:
        return np.isin(np.arange(len(self._sensors)), list(self.reasons))

    def accuracy(self) -> float | None:
        """The share of about the last day's readings that were near to the prediction, averaged
        over the sensors in use.
        """
        counted = (self._readings > 0) & ~self.left_out
        return (
            float((self._accurate_readings[counted] / self._readings[counted]).mean())
            if counted.any()
            else None
        )

    def find_frozen(self, values: Floats, modelled: Floats, tolerances: Floats) -> Flags:
        """Leaves out sensors that stand still while the model moves by more than their tolerance.

        Returns every sensor whose reading repeats its last, frozen or not.
        """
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

    def track_bias(self, residuals: Floats, scores: Floats, elapsed_s: float) -> None:
        """Updates each sensor's bias and accuracy. `scores` are residuals in standard deviations.

        Only the worst sensor is left out in one call, because a faulty one pulls the estimate away
        from the sound ones.
        """
        seen = ~np.isnan(scores)
        share = min(1 - math.exp(-elapsed_s / MEMORY_S), MAX_SHARE)
        self._bias[seen] += share * (
            np.clip(scores[seen], -MAX_SCORE, MAX_SCORE) - self._bias[seen]
        )
        fading = math.exp(-elapsed_s / DAY_S)
        self._accurate_readings = fading * self._accurate_readings + (
            np.abs(scores) <= ACCURATE_WITHIN
        )
        self._readings = fading * self._readings + seen
        for k in [k for k, why in self.reasons.items() if why.startswith("reads")]:
            if seen[k] and abs(self._bias[k]) < CLEAR_AT:
                del self.reasons[k]
        bias = np.where(self.left_out | ~seen, 0, np.abs(self._bias))
        if bias.max(initial=0) > BIASED_AT:
            self.mark_biased(int(bias.argmax()), residuals[bias.argmax()])
            # Part of the others' bias was this sensor's doing.
            self._bias[~self.left_out] /= 2

    def mark_biased(self, sensor: int, residual: float) -> None:
        side = "high" if residual > 0 else "low"
        self._bias[sensor] = math.copysign(max(abs(self._bias[sensor]), BIASED_AT), residual)
        self.reasons[sensor] = (
            f"reads {abs(residual):.3g} too {side} for the model and the other sensors"
        )
