"""Improves settings by linear programmes within a trust region, every period at once."""

from __future__ import annotations

from collections.abc import Iterator

import highspy
import numpy as np

from ops_service.planning.pressure.evaluation import PER_METRE, Evaluator, Outcome
from simulator_twin.arrays import Floats

# The values here, and the unnamed factors in this module, were chosen by judgement.
LIMITS_PER_PERIOD = 40
"""Only so many of the nearest limits enter the programme; five times as many for one period."""
AIM_M = 5e-4
"""How far inside a limit a step aims, since pressures are not quite linear in the travels."""
LEAST_RADIUS, MOST_RADIUS = 2e-4, 0.4
"""Of the trust region, in travel. A descent ends once every period's is below the least."""
RADIUS_GROWTH, RADIUS_CUT = 1.5, 3
"""The radius is multiplied by the first after a gain, and divided by the second after none."""


def descend(
    evaluator: Evaluator, current: Outcome, steps: int, radius: float = 0.2
) -> Iterator[Outcome]:
    """Yields the best so far after each step."""
    radii = np.full(len(current.merits), radius)
    for _ in range(steps):
        gradients, slopes = _slopes(evaluator, current, np.clip(radii / 4, 1e-4, 0.01))
        before = current.merits
        for _ in range(3):  # the same slopes serve for a shorter step
            moves = _step(current, gradients, slopes, radii * (current.merits >= before))
            tried = evaluator(np.clip(current.travels + moves, 0, 1))
            missed = np.maximum(-tried.rooms_m, 0).sum(axis=1)
            if (missed > np.maximum(-current.rooms_m, 0).sum(axis=1)).any():
                # The slopes were too hopeful about a limit, so correct from the point reached.
                back = _step(tried, gradients, slopes, np.abs(moves).max(axis=1) / 2)
                tried = tried.or_better(evaluator(np.clip(tried.travels + back, 0, 1)))
            current = current.or_better(tried)
            failed = current.merits >= before
            radii = np.where(failed, radii / RADIUS_CUT, radii)
            if failed.mean() < 0.5:
                break
        radii = np.where(failed, radii, np.minimum(RADIUS_GROWTH * radii, MOST_RADIUS))
        yield current
        if radii.max() < LEAST_RADIUS:
            return


def _slopes(evaluator: Evaluator, current: Outcome, sizes: Floats) -> tuple[Floats, Floats]:
    """Finite differences: of the loss by period and valve; of rooms by period, limit and valve."""
    gradients, slopes = [], []
    for valve in range(current.travels.shape[1]):
        travels = current.travels.copy()
        offsets = np.where(travels[:, valve] > 0.5, -sizes, sizes)
        travels[:, valve] += offsets
        moved = evaluator(travels)
        known = np.isfinite(moved.merits) & np.isfinite(current.merits)
        gradients.append((moved.losses - current.losses) / offsets * known)
        slopes.append((moved.rooms_m - current.rooms_m) * (known / offsets)[:, None])
    return np.nan_to_num(np.stack(gradients, axis=-1)), np.nan_to_num(np.stack(slopes, axis=-1))


def _step(current: Outcome, gradients: Floats, slopes: Floats, radii: Floats) -> Floats:
    """The change in travel, by period and valve, from one linear programme.

    Variables: each change d, within the period's radius and keeping the travel between 0 and 1; and
    for each limit, the metres s >= 0 by which it is broken.

    Objective, in the units of the loss: minimise gradients . d + PER_METRE * sum(s).

    Constraints, in metres, for each limit: room + slopes . d + s >= AIM_M.

    A limit that no step within the radius can break is left out. One that no such step can mend
    needs no row either: its penalty is linear in d, and goes into the objective.
    """
    periods, valves = gradients.shape
    rooms, reach = current.rooms_m - AIM_M, np.abs(slopes).sum(axis=2) * radii[:, None]
    beyond_help = rooms + reach < 0
    costs = gradients - PER_METRE * (slopes * beyond_help[:, :, None]).sum(axis=1)
    nearness = np.where(beyond_help | (rooms >= reach), np.inf, rooms / (reach + 1e-12))
    most = LIMITS_PER_PERIOD * (1 if periods > 1 else 5)
    nearest = np.argsort(nearness, axis=1)[:, :most]
    period, place = np.nonzero(np.isfinite(np.take_along_axis(nearness, nearest, axis=1)))
    limit, rows, count = nearest[period, place], len(period), periods * valves

    highs = highspy.Highs()
    for option, value in (("output_flag", False), ("threads", 1), ("presolve", "off")):
        highs.setOptionValue(option, value)
    lowest = np.maximum(-current.travels, -radii[:, None]).ravel()
    highest = np.minimum(1 - current.travels, radii[:, None]).ravel()
    highs.addVars(
        count + rows, np.append(lowest, np.zeros(rows)), np.append(highest, np.full(rows, np.inf))
    )
    weights = 100 * np.append(costs.ravel(), np.full(rows, PER_METRE))
    highs.changeColsCost(count + rows, np.arange(count + rows), weights)
    columns = np.column_stack(
        [period[:, None] * valves + np.arange(valves), count + np.arange(rows)]
    )
    values = np.column_stack([slopes[period, limit], np.ones(rows)])
    highs.addRows(
        rows, -rooms[period, limit], np.full(rows, np.inf),
        values.size, np.arange(rows) * (valves + 1), columns.ravel(), values.ravel(),
    )  # fmt: skip
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return np.zeros_like(gradients)
    return np.array(highs.getSolution().col_value[:count]).reshape(periods, valves)
