"""Published indices of service, each from 0 (worst) to 1.

The breakpoints and weights are the publications' own, and pressures are in metres. The hydraulic,
age, pump and combined indices are those of Fotuhi and Tabesh; see docs/explanation/planning.md.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.trace import Detail, Trace

Index = Literal["pump", "hydraulic", "age", "combined"]

NEEDS: dict[Index, tuple[Detail, ...]] = {
    "pump": ("efficiency",),
    "hydraulic": ("demands",),
    "age": ("demands", "quality"),
    "combined": ("efficiency", "demands", "quality"),
}
"""What a trace must hold for each index."""

FRESH_AND_STALE_HOURS = (6.0, 10.0)
"""The water ages at which the age index leaves 1 and reaches 0."""
HYDRAULIC_WEIGHT, AGE_WEIGHT = 0.7, 0.3
"""Their parts in the combined index."""
LEAST_EFFICIENCY = 0.01
"""EPANET takes a lower efficiency to be this."""


def _by_demand(trace: Trace, scores: Floats) -> Floats:
    """By state: the mean of the consumers' scores, weighted by the demand of those supplied."""
    wanted = np.maximum(trace.wanted_lps, 0) * trace.supplied + 1e-12
    if not wanted.size:
        return np.ones(len(wanted))
    return np.asarray((scores * wanted).sum(axis=1) / wanted.sum(axis=1))


def hydraulic_scores(trace: Trace) -> Floats:
    """By state. A consumer scores 0 at no pressure, 1 at 30 m, 0 at 100 m and 0.25 above that."""
    pressures = trace.pressures_m(trace.network.consumers)
    scores = np.where(pressures > 100, 0.25, np.interp(pressures, [0, 30, 100], [0, 1, 0]))
    return _by_demand(trace, scores)


NPRI_POINTS = np.array([[10, 26, 31, 50, 60], [0, 0.5, 1, 0.5, 0.25]])
"""Pressures, and a consumer's index at each. It is linear between them, and level beyond."""


def npri_scores(trace: Trace) -> Floats:
    """The network pressure reliability index of Dini and Asadi, by state."""
    return _by_demand(trace, np.interp(trace.pressures_m(trace.network.consumers), *NPRI_POINTS))


def supply_scores(trace: Trace) -> Floats:
    """By state and consumer: the root of its pressure's desirability (Tabesh et al. 2020)."""
    pressures = trace.pressures_m(trace.network.consumers)
    rising = (np.clip(pressures, 0, 30) / 30) ** 0.51
    falling = np.maximum(1.75 - pressures / 40, 0) * (pressures <= 50) + 0.25 * (pressures > 50)
    return np.asarray(np.sqrt(np.where(pressures <= 30, rising, falling)) * trace.supplied)


def resilience(met: Flags) -> Floats:
    """For each column: of the hours in which supply fell short, the share followed by one in
    which it did not. The rows are the hours of a day that repeats.
    """
    failures, recoveries = (~met).sum(axis=0), (~met & np.roll(met, -1, axis=0)).sum(axis=0)
    return np.where(failures > 0, recoveries / np.maximum(failures, 1), 1.0)


def age_scores(trace: Trace, hours: tuple[float, float]) -> Floats:
    ages = trace.field("quality")[:, trace.network.consumers]
    return _by_demand(trace, np.interp(ages, hours, [1, 0]))


def pump_scores(trace: Trace) -> Floats:
    """Efficiency over best efficiency, averaged over the running pumps; 1 while none runs."""
    network = trace.network
    best = np.array([max(pump.best_efficiency, LEAST_EFFICIENCY) for pump in network.pumps])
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
        hydraulic, age = hydraulic_scores(trace), age_scores(trace, age_hours)
        service = HYDRAULIC_WEIGHT * hydraulic + AGE_WEIGHT * age
        scores = np.sqrt(service * pump_scores(trace))
    return float(scores @ weights / weights.sum())
