"""A demand pattern as a model has it: moved in time, and reshaped by the hour."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from simulator_twin.network.elements import DAY_S, HOUR_S
from simulator_twin.network.model import Model


def reshaped(model: Model, zone: str, factors: Sequence[float]) -> list[float]:
    """The factors of one of the file's patterns, for the consumers of a zone."""
    times, shape = model.network.times, model.demand_shapes.get(zone)
    values = np.roll(factors, round(model.demand_lag_s / times.pattern_step_s))
    if shape is None:
        return [float(value) for value in values]
    # The shape repeats daily, so the pattern is written out for the file's whole cycle.
    count = -(-times.cycle_s // times.pattern_step_s)
    first = times.pattern_start_s // times.pattern_step_s
    periods = np.arange(first, first + count)
    middles_s = (periods + 0.5) * times.pattern_step_s - times.pattern_start_s
    hours = ((middles_s + times.start_clock_s) % DAY_S // HOUR_S).astype(int)
    written = np.roll(values[periods % len(values)] * np.array(shape)[hours], first)
    return [float(value) for value in written]
