"""Reliability indices of Fotuhi and Tabesh, each from 0 (worst) to 1."""

from __future__ import annotations

from typing import Literal

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.trace import Detail, Trace

Index = Literal["pump", "hydraulic", "age", "combined"]

NEEDS: dict[Index, tuple[Detail, ...]] = {
    "pump": ("efficiency",),
    "hydraulic": ("demands",),
    "age": ("demands", "quality"),
    "combined": ("efficiency", "demands", "quality"),
}
"""What a trace must hold for each index."""

FRESH_AND_STALE_HOURS = (6.0, 10.0)


def _by_demand(trace: Trace, scores: Floats) -> Floats:
    wanted = np.maximum(trace.field("wanted")[:, trace.network.consumers], 0) + 1e-12
    if not wanted.size:
        return np.ones(len(wanted))
    return np.asarray((scores * wanted).sum(axis=1) / wanted.sum(axis=1))


def hydraulic_scores(trace: Trace) -> Floats:
    pressures = trace.pressures_m(trace.network.consumers)
    scores = np.where(pressures > 100, 0.25, np.interp(pressures, [0, 30, 100], [0, 1, 0]))
    return _by_demand(trace, scores)


def age_scores(trace: Trace, hours: tuple[float, float]) -> Floats:
    ages = trace.field("quality")[:, trace.network.consumers]
    return _by_demand(trace, np.interp(ages, hours, [1, 0]))


def pump_scores(trace: Trace) -> Floats:
    """Efficiency over best efficiency, averaged over the running pumps; 1 while none runs."""
    network = trace.network
    best = np.array([pump.best_efficiency for pump in network.pumps])
    ratios = np.minimum(trace.field("efficiency")[:, network.pump_links] / best, 1)
    running = (ratios > 0).sum(axis=1)
    return np.where(running > 0, ratios.sum(axis=1) / np.maximum(running, 1), 1.0)


def reliability(
    trace: Trace, index: Index, age_hours: tuple[float, float] = FRESH_AND_STALE_HOURS
) -> float:
    """The index averaged over the run; the pump index, over the time that a pump runs."""
    weights = trace.steps_s.astype(float)
    if index == "pump":
        scores = pump_scores(trace)
        running = trace.field("efficiency")[:, trace.network.pump_links].any(axis=1)
        if weights @ running:
            weights = weights * running
    elif index == "hydraulic":
        scores = hydraulic_scores(trace)
    elif index == "age":
        scores = age_scores(trace, age_hours)
    else:
        service = 0.7 * hydraulic_scores(trace) + 0.3 * age_scores(trace, age_hours)
        scores = np.sqrt(service * pump_scores(trace))
    return float(scores @ weights / weights.sum())
