"""Looks for one more change that would explain what a regression leaves.

It may be a leak on any pipe, the repair of one that was never seen, or a step in a gauge, a meter,
a pump or a valve. It may be sudden or growing, and have begun in the last two weeks.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from simulator_twin.arrays import Floats, Ints
from simulator_twin.leaks.pressures.changes import Change
from simulator_twin.leaks.pressures.regression import Regression, Trial
from simulator_twin.leaks.pressures.stretches import DAY_PERIODS

# Chosen by judgement, with simulated leaks in L-Town in view; see docs/reference/benchmarks.md.
STEP_AGES, GROWTH_AGES = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 36, 52), (8, 14, 24, 36, 52)
"""In periods: how long ago a sudden or a growing change is tried to have begun."""
LEAST_BEFORE = 2 * DAY_PERIODS
"""The periods that must come before any change."""
LEAST_ODDS, FOUND_AT_SCORE = 9.0, 7.0
"""The logarithm of the odds on a change at which it is followed, and the standard deviations by
which a leak then about stands out.
"""
USUAL_LEAK_LPS, DEVICE_SHARE = 3.0, 0.3
"""Before any reading: the spread of a leak's size, and the share of changes that are no leak."""
SCREENED_PIPES = 120
"""So many show the best shape, and all are then tried with that."""


def find_change(fit: Regression, pipes: int, may_fall: bool) -> Change | None:
    """The first causes are so many `pipes`. Unless it `may_fall`, none of them is repaired."""
    count, periods = fit.periods[0].to_causes.shape[1], len(fit.periods)

    def odds_of(trial: Trial, causes: Ints, unrest: float = 1.0) -> Floats:
        """Their logarithms, by shape and cause."""
        is_pipe = causes < pipes
        gains = (np.where(is_pipe, USUAL_LEAK_LPS, 1) / trial.spreads) ** 2 / unrest
        shares = np.where(is_pipe, (1 - DEVICE_SHARE) / pipes, DEVICE_SHARE / (count - pipes))
        scores = np.where(is_pipe & (not may_fall), trial.scores.clip(0), trial.scores)
        evidence = scores**2 / unrest * gains / (1 + gains) - np.log1p(gains)
        return np.asarray(evidence / 2 + np.log(shares))

    ages, oldest = periods - np.arange(periods), periods - LEAST_BEFORE
    shapes = np.array(
        [1.0 * (ages <= age) for age in STEP_AGES if age <= oldest]
        + [np.clip(1 - (ages - 1) / age, 0, 1) ** 2 for age in GROWTH_AGES if age <= oldest]
    )
    few = np.append(np.arange(0, pipes, -(-pipes // SCREENED_PIPES)), np.arange(pipes, count))
    odds = odds_of(fit.try_out(shapes, few), few)
    if odds.max() < LEAST_ODDS / 2:
        return None
    shape, causes = shapes[odds.max(axis=1).argmax()], np.arange(count)
    trial = fit.try_out(shape[None], causes)
    unrest = fit.unrest(causes[[odds_of(trial, causes).argmax()]], shape == 0)
    if logsumexp(odds := odds_of(trial, causes, unrest)[0]) < LEAST_ODDS:
        return None
    signs = np.where(causes < pipes, np.sign(trial.sizes[0]), 0)
    sign = max((1, 0, -1), key=lambda each: logsumexp(np.where(signs == each, odds, -np.inf)))
    cause = int(np.where(signs == sign, odds, -np.inf).argmax())
    first = max(int(shape.nonzero()[0][0]) - DAY_PERIODS, 1)
    sizes = zip(fit.numbers.tolist(), (trial.sizes[0, cause] * shape).tolist(), strict=True)
    return Change(cause, sign, int(fit.numbers[first]), dict([*sizes][first:]))
