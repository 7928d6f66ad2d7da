"""What a simulated plant's water-quality instruments read: an ordinary day, plus a contaminant."""

from __future__ import annotations

import math
import zlib
from datetime import datetime
from typing import NamedTuple

import numpy as np

from simulator_twin.network.elements import DAY_S

TRIP_MG_PER_L = 0.1
SATURATION_MG_PER_L = 1.0


class Habit(NamedTuple):
    usual: float
    daily_swing: float
    noise: float
    effect: float
    """Of a great deal of contaminant."""


HABITS = {
    "chlorine": Habit(0.6, 0.02, 0.005, -0.55),
    "ph": Habit(7.8, 0.02, 0.006, -0.7),
    "conductivity": Habit(420, 2, 0.7, 90),
    "turbidity": Habit(0.15, 0.005, 0.004, 1.2),
    "redox": Habit(720, 3, 1, -180),
    "temperature": Habit(12, 0.3, 0.05, 0),
    "toc": Habit(1.5, 0.03, 0.02, 4),
    "quality": Habit(1, 0.01, 0.005, 0.5),
}


def instrument_reading(
    measure: str, node: str, mg_per_l: float, at: datetime, rng: np.random.Generator
) -> float:
    if measure == "trip":
        return float(mg_per_l > TRIP_MG_PER_L)
    if measure == "contaminant":
        return max(mg_per_l * rng.normal(1, 0.1) + rng.normal(0, 0.01), 0.0)
    habit, phase = HABITS[measure], zlib.crc32(f"{measure}{node}".encode())
    swing = habit.daily_swing * math.sin(2 * math.pi * (at.timestamp() + phase) / DAY_S)
    effect = habit.effect * mg_per_l / (mg_per_l + SATURATION_MG_PER_L)
    return habit.usual + swing + effect + rng.normal(0, habit.noise)
