"""What a simulated plant's water-quality instruments read: an ordinary day, plus a contaminant."""

from __future__ import annotations

import math
import zlib
from datetime import datetime
from typing import NamedTuple

import numpy as np

from simulator_twin.network.elements import DAY_S

# All the figures here were chosen by judgement, to be plausible. They describe no real instrument
# or contaminant.
TRIP_MG_PER_L = 0.1
"""A trip contact closes above this concentration."""
SATURATION_MG_PER_L = 1.0
"""The concentration at which a contaminant has half its full effect on a signal."""
RELATIVE_NOISE, NOISE_MG_PER_L = 0.1, 0.01
"""The standard deviations of an instrument that measures the contaminant itself."""


class SignalModel(NamedTuple):
    """In the signal's own unit. The swing is an amplitude, and the noise a standard deviation."""

    usual: float
    daily_swing: float
    noise: float
    effect: float
    """The change that a very high concentration causes."""


SIGNAL_MODELS = {
    "chlorine": SignalModel(0.6, 0.02, 0.005, -0.55),
    "ph": SignalModel(7.8, 0.02, 0.006, -0.7),
    "conductivity": SignalModel(420, 2, 0.7, 90),
    "turbidity": SignalModel(0.15, 0.005, 0.004, 1.2),
    "redox": SignalModel(720, 3, 1, -180),
    "temperature": SignalModel(12, 0.3, 0.05, 0),
    "toc": SignalModel(1.5, 0.03, 0.02, 4),
    "quality": SignalModel(1, 0.01, 0.005, 0.5),
}


def instrument_reading(
    measure: str, node: str, mg_per_l: float, at: datetime, rng: np.random.Generator
) -> float:
    if measure == "trip":
        return float(mg_per_l > TRIP_MG_PER_L)
    if measure == "contaminant":
        return max(mg_per_l * rng.normal(1, RELATIVE_NOISE) + rng.normal(0, NOISE_MG_PER_L), 0.0)
    signal, phase = SIGNAL_MODELS[measure], zlib.crc32(f"{measure}{node}".encode())
    swing = signal.daily_swing * math.sin(2 * math.pi * (at.timestamp() + phase) / DAY_S)
    effect = signal.effect * mg_per_l / (mg_per_l + SATURATION_MG_PER_L)
    return signal.usual + swing + effect + rng.normal(0, signal.noise)
