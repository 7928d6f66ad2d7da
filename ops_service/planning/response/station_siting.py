"""Places water-quality stations so that the least contaminant is consumed before one sees it.

The places are chosen on one set of injections, and the figures are taken on another. Figures from
the first would flatter the choice.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ops_service.planning.response.assessment import transport_step_s
from ops_service.planning.response.station_impacts import (
    Impacts,
    draw_injections,
    impacts_of,
    own_flows,
)
from ops_service.planning.value import Value
from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Model

LEAST_GAIN = 1e-6
"""As a share of the harm with no station. Less is rounding."""


@dataclass(frozen=True, eq=False)
class StationProblem:
    model: Model
    count: int
    existing: Sequence[int]
    candidates: Ints
    injections: int
    g_per_s: float
    limit_mg_per_l: float
    horizon_s: int


class Coverage(Value):
    node: str | None
    """The station that is added. None for those that the site has."""
    consumed_kg: float
    """Before a station sees it: the mean over the injections."""
    error_kg: float
    """The standard error of that mean."""
    gain_kg: float
    detected_share: float
    median_hours: float | None
    """Until it is seen, of those that are."""


class StationSiting(Value):
    existing: list[str]
    steps: list[Coverage]
    """As the site is, and then with each station added to those before it."""
    injections: int
    rate_g_per_s: float
    detection_limit_mg_per_l: float
    hours: float


def site_stations(problem: StationProblem, seed: int) -> StationSiting:
    """It places fewer than asked if more would gain nothing."""
    network, rng = problem.model.network, np.random.default_rng(seed)
    flows = own_flows(problem.model, transport_step_s(network), problem.horizon_s)

    def draw() -> Impacts:
        cases = draw_injections(network, problem.injections, problem.g_per_s, flows.step_s, rng)
        return impacts_of(network, flows, cases, problem.limit_mg_per_l, problem.horizon_s)

    chosen = choose(draw(), problem.existing, problem.candidates, problem.count)
    check, steps = draw(), list[Coverage]()
    for count in range(len(chosen) + 1):
        stations = [*problem.existing, *chosen[:count]]
        harm_kg, delay_s = check.harm_with(stations), check.delay_with(stations)
        seen_s = delay_s[np.isfinite(delay_s)]
        coverage = Coverage(
            node=network.node_ids[chosen[count - 1]] if count else None,
            consumed_kg=harm_kg.mean(),
            error_kg=harm_kg.std() / len(harm_kg) ** 0.5,
            gain_kg=steps[-1].consumed_kg - harm_kg.mean() if steps else 0,
            detected_share=len(seen_s) / len(delay_s),
            median_hours=float(np.median(seen_s)) / HOUR_S if len(seen_s) else None,
        )
        steps.append(coverage)
    return StationSiting(
        existing=[network.node_ids[k] for k in problem.existing],
        steps=steps,
        injections=problem.injections,
        rate_g_per_s=problem.g_per_s,
        detection_limit_mg_per_l=problem.limit_mg_per_l,
        hours=problem.horizon_s / HOUR_S,
    )


def choose(impacts: Impacts, existing: Sequence[int], candidates: Ints, count: int) -> list[int]:
    """Adds the best station each time, then moves one at a time while that helps (Teitz and Bart).

    They come in the order in which to install them.
    """
    least = LEAST_GAIN * float(impacts.unseen_kg.mean())
    chosen = _greedy(impacts, existing, candidates, count, least)
    harm_kg, has_moved = impacts.harm_kg[:, candidates], True
    while has_moved:
        has_moved = False
        for k, station in enumerate(chosen):
            others = [*existing, *chosen[:k], *chosen[k + 1 :]]
            means = _means(harm_kg, impacts.harm_with(others))
            if means.min() < impacts.harm_with([*others, station]).mean() - least:
                chosen[k], has_moved = int(candidates[means.argmin()]), True
    return _greedy(impacts, existing, np.array(chosen, dtype=int), count, least)


def _greedy(
    impacts: Impacts, existing: Sequence[int], candidates: Ints, count: int, least: float
) -> list[int]:
    chosen, harm_kg = list[int](), impacts.harm_kg[:, candidates]
    for _ in range(min(count, len(candidates))):
        before = impacts.harm_with([*existing, *chosen])
        if (means := _means(harm_kg, before)).min() >= before.mean() - least:
            break
        chosen.append(int(candidates[means.argmin()]))
    return chosen


def _means(harm_kg: Floats, before_kg: Floats) -> Floats:
    """By candidate: the mean harm once it is added."""
    return np.asarray(np.minimum(harm_kg, before_kg[:, None]).mean(axis=0))
