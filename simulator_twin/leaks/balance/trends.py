"""Divides a daily series into steps, slopes and single odd days, beside a weekly rhythm.

Changes are added one at a time while each explains enough. What is left is each day's own noise
and a slow wander, as of the seasons, whose size is chosen with them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from simulator_twin.arrays import Floats, Ints

# Chosen by judgement, with BattLeDIM's record and ten real districts in view; see
# docs/reference/benchmarks.md. Shares are of the district's mean demand.
GAINS = {"odd": 12.0, "step": 16.0, "slope": 16.0}
"""The fall in the sum of squared, normalised residuals that each kind of change must bring."""
LEAST_STEP_DAYS, LEAST_SLOPE_DAYS, LEAST_DAYS_BEFORE, MOST_CHANGES = 2, 7, 4, 16
LEVEL_SHARE, WORKDAY_SHARE, REST_DAY_SHARE = 10.0, 0.03, 0.15
"""At first: the spreads of the series' level, and of how a day of the week differs."""
FIRST_NOISE_SHARE, FIRST_NOISE_DAYS, LEAST_NOISE_SHARE = 0.03, 2, 0.004
WANDERS = {0.05: 0.0, 0.2: 5.0, 0.5: 15.0, 1.2: 30.0}
"""The wander in a day, as a multiple of the noise, with the gain that it must bring."""

Kind = Literal["odd", "step", "slope"]


class Turn(NamedTuple):
    kind: Kind
    day: int
    size: float
    """Of a slope: what it adds in a day."""


@dataclass(frozen=True, eq=False)
class Trend:
    turns: list[Turn]
    noise: float
    wander: float
    """In a day, as a multiple of the noise."""

    def grown(self, days: Ints) -> Floats:
        """What the slopes have added by these days."""
        slopes = (t.size * (days - t.day + 1).clip(0) for t in self.turns if t.kind == "slope")
        return sum(slopes, np.zeros(len(days)))


def find_trend(days: Ints, values: Floats, weekdays: Ints, doubts: Floats, scale: float) -> Trend:
    """`doubts` are further standard deviations, by day. `scale` is the mean demand."""
    noise = daily_noise(days, values, scale)
    options: list[tuple[Kind, int]] = [("odd", day) for day in days.tolist()]
    options += [("step", d) for d in days[LEAST_DAYS_BEFORE : 1 - LEAST_STEP_DAYS].tolist()]
    options += [("slope", d) for d in days[LEAST_DAYS_BEFORE : 1 - LEAST_SLOPE_DAYS].tolist()]
    shapes = np.array([_shape(kind, days - day) for kind, day in options]).T
    gains = np.array([GAINS[kind] for kind, _ in options])
    rhythm = weekday_spreads(weekdays, scale) * (weekdays[:, None] == weekdays)
    steady = rhythm**2 + (LEVEL_SHARE * scale) ** 2 + np.diag(noise**2 + doubts**2)
    ages, fits = np.minimum.outer(days, days) - days[0], []
    for wander, price in WANDERS.items():
        factor = np.linalg.cholesky(steady + (wander * noise) ** 2 * ages)
        weighted = np.linalg.solve(factor, np.column_stack([shapes, values]))
        chosen, sizes, misfit = _select(weighted[:, :-1], weighted[:, -1], gains)
        cost = price + misfit + gains[chosen].sum() + 2 * np.log(factor.diagonal()).sum()
        turns = [Turn(*options[k], size) for k, size in zip(chosen, sizes, strict=True)]
        fits.append((cost, Trend(sorted(turns, key=lambda turn: turn.day), noise, wander)))
    return min(fits, key=lambda fit: fit[0])[1]


def weekday_spreads(weekdays: Ints, scale: float) -> Floats:
    return scale * np.where(weekdays >= 5, REST_DAY_SHARE, WORKDAY_SHARE)


def _shape(kind: Kind, after: Ints) -> Floats:
    shapes = {"odd": after == 0, "step": after >= 0, "slope": (after + 1).clip(0)}
    return np.asarray(shapes[kind], dtype=float)


def daily_noise(days: Ints, values: Floats, scale: float) -> float:
    """From how each day's change differs from that of a week before, which no step much affects."""
    changes = {
        int(day): change
        for day, change, gap in zip(days[1:], np.diff(values), np.diff(days), strict=True)
        if gap == 1
    }
    gaps = [change - changes[day - 7] for day, change in changes.items() if day - 7 in changes]
    seen = np.quantile(np.abs(gaps), 0.68) / 2 if gaps else 0.0
    # The logarithms are averaged, so that a few days outweigh a first guess that is far out.
    logs = np.log([max(seen, LEAST_NOISE_SHARE * scale), FIRST_NOISE_SHARE * scale])
    guessed = np.exp(np.average(logs, weights=[len(gaps), FIRST_NOISE_DAYS]))
    return float(max(guessed, seen) * (1 + 2 / (len(gaps) + 2)))


def _select(shapes: Floats, values: Floats, gains: Floats) -> tuple[list[int], list[float], float]:
    """The columns that pay, their sizes, and the squared residuals that are left."""

    def best_beside(chosen: list[int]) -> list[int]:
        basis = np.linalg.qr(shapes[:, chosen])[0]
        rest = shapes - basis @ (basis.T @ shapes)
        worth = (values @ rest) ** 2 / ((rest**2).sum(axis=0) + 1e-9) - gains
        return [int(worth.argmax())] if worth.max() > 0 else []

    chosen: list[int] = []
    while len(chosen) < MOST_CHANGES and (new := best_beside(chosen)):
        chosen += new
    for _ in range(2):  # each may now be better placed, or needless
        for old in list(chosen):
            chosen.remove(old)
            chosen += best_beside(chosen)
        chosen += best_beside(chosen)
    sizes = np.linalg.lstsq(shapes[:, chosen], values, rcond=None)[0]
    return chosen, sizes.tolist(), float(((values - shapes[:, chosen] @ sizes) ** 2).sum())
