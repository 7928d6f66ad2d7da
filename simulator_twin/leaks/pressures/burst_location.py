"""Locates a burst within hours, from the readings just before it began and those since.

The hours before fit the model's errors. What has changed since is then put down to one pipe.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import groupby

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.leaks.districts import District, district_of_links
from simulator_twin.leaks.pressures.baseline import FAILURES, Baseline
from simulator_twin.leaks.pressures.locator import Locator
from simulator_twin.leaks.pressures.regression import Regression
from simulator_twin.leaks.pressures.stretches import Stretch, stretches_of
from simulator_twin.leaks.samples import Sample
from simulator_twin.leaks.search_area import MOST_LISTED
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Model

# Chosen by judgement.
BEFORE_S, AFTER_S, UNSURE_S = 48 * HOUR_S, 12 * HOUR_S, HOUR_S
"""The readings that are used: so long before its start and after it, but none so near to it."""
LEAST_BEFORE_S, PERIOD_S = 3 * HOUR_S, 4 * HOUR_S
MOST_SLOPES = 2_000_000
"""Sensors times links times periods. To keep within it, the furthest periods are left out."""
ROUNDS = 4
"""A burst takes the network far from where it was solved, so it is solved again with each guess."""


class NotLocated(Exception):
    """It says why."""


@dataclass(frozen=True, eq=False)
class BurstPlace:
    probabilities: Floats
    """By link. What they lack of 1 is the probability that it is no leak."""
    gauge_at: str | None


def locate_burst(
    model: Model,
    sensors: Sequence[Sensor],
    districts: Sequence[District],
    zone: tzinfo,
    samples: Sequence[Sample],
    since_s: float,
    size_lps: float,
    district: str | None = None,
) -> BurstPlace:
    """Raises NotLocated."""
    before = [s for s in samples if since_s - BEFORE_S <= s.at_s <= since_s - UNSURE_S]
    after = [s for s in samples if since_s + UNSURE_S <= s.at_s <= since_s + AFTER_S]
    if not before or before[-1].at_s - before[0].at_s < LEAST_BEFORE_S:
        raise NotLocated(f"there are under {LEAST_BEFORE_S // HOUR_S} h of readings from before it")
    if not after:
        raise NotLocated("there are no readings since it began")
    levels = {sensor.element for sensor in sensors if sensor.measure == "level"}
    if unread := [tank.id for tank in model.network.tanks if tank.id not in levels]:
        raise NotLocated(f"tank {unread[0]} has no level tag")
    if (most := MOST_SLOPES // max(len(sensors) * len(model.network.link_ids), 1)) < 2:
        raise NotLocated(f"sensors times links exceed {MOST_SLOPES // 2:,}")
    places = [k for k, each in enumerate(districts) if each.name == district]
    within = np.isin(district_of_links(model.network, districts), places) | (not places)
    leaking = _periods(after)[: most // 2]
    sound = _periods(before)[len(leaking) - most :]
    try:
        return _place(
            Baseline(model, sensors, districts, zone, sound), sound, leaking, size_lps, within
        )
    except FAILURES as error:
        raise NotLocated(f"the model cannot be fitted to the readings: {error}") from None


def _periods(samples: Sequence[Sample]) -> list[list[Stretch]]:
    groups = groupby(samples, key=lambda each: (each.at_s - samples[0].at_s) // PERIOD_S)
    return [stretches_of(list(group)) for _, group in groups]


def _place(
    baseline: Baseline,
    before: list[list[Stretch]],
    after: list[list[Stretch]],
    size_lps: float,
    within: Flags,
) -> BurstPlace:
    locator, network = Locator(baseline), baseline.network
    shares = within[locator.pipes] / max(within[locator.pipes].sum(), 1)
    sound = [p for k, each in enumerate(before) if (p := baseline.period(k, each, 0 * shares))]
    for _ in range(ROUNDS):
        solved = (
            baseline.period(k, each, size_lps * shares) for k, each in enumerate(after, len(before))
        )
        if not (leaking := [period for period in solved if period]):
            raise NotLocated("the model cannot be solved in the states that were seen since")
        fit = Regression([*sound, *leaking], [])
        probabilities = locator.place_burst(fit, fit.numbers >= len(before), size_lps, within)
        shares = probabilities[locator.pipes] / probabilities.sum()
    likeliest = np.argsort(-probabilities)[:MOST_LISTED].tolist()
    by_pipe = {network.link_ids[k]: float(probabilities[k]) for k in likeliest if probabilities[k]}
    return BurstPlace(probabilities, locator.best_gauge(leaking[-1], by_pipe, size_lps))
