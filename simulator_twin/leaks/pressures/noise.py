"""How far a period's residuals stray with no leak, and how they stray together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular

from simulator_twin.arrays import Floats, Ints
from simulator_twin.leaks.pressures.residuals import Residuals
from simulator_twin.network.elements import HOUR_S

# Chosen by judgement.
FIRST_CONSUMER_SPREAD, CONSUMER_MEMORY_S = 0.2, 4 * HOUR_S
"""Of each consumer's demand about the model's, and the time in which it forgets a departure."""
DISTRICT_SPREAD = 0.3
"""Of a whole district's demand in a stretch: so wide that the amount of water says nothing."""
LEAST_SHARE = 0.1
"""Of a sensor's stated noise: the least that is believed."""
PRIOR_READINGS = 2


@dataclass(frozen=True, eq=False)
class Noise:
    sensors: Floats
    """By sensor: the variance of one sample."""
    least: Floats
    consumers: float = FIRST_CONSUMER_SPREAD**2

    @staticmethod
    def first(spreads: Floats) -> Noise:
        return Noise(spreads**2, (LEAST_SHARE * spreads) ** 2)


class PeriodNoise:
    """The parts of the covariance of one period's residuals."""

    def __init__(self, stretches: Sequence[Residuals], district_of: Ints) -> None:
        self.sensors = np.concatenate([each.sensors for each in stretches])
        self.shares = np.concatenate([each.shares for each in stretches])
        times_s = np.concatenate([np.full(len(s.sensors), s.middle_s) for s in stretches])
        effects = [each.to_draw * each.demands_lps for each in stretches]
        memory = np.exp(-np.abs(times_s[:, None] - times_s) / CONSUMER_MEMORY_S)
        self.of_consumers = memory * ((stacked := np.vstack(effects)) @ stacked.T)
        members = district_of[:, None] == np.unique(district_of)
        wholes = [DISTRICT_SPREAD * each @ members for each in effects]
        self.of_districts = block_diag(*(each @ each.T for each in wholes))

    def whitener(self, noise: Noise) -> Floats:
        """Times the residuals, it gives independent ones with a variance of 1."""
        covariance = noise.consumers * self.of_consumers + self.of_districts
        covariance += np.diag(noise.sensors[self.sensors] * self.shares)
        factor = cholesky(covariance, lower=True, check_finite=False)
        return np.asarray(solve_triangular(factor, np.eye(len(factor)), lower=True))


def refitted(noise: Noise, periods: Sequence[tuple[PeriodNoise, Floats]], freedom: float) -> Noise:
    """A step towards the likeliest noise, given each period's residuals. `freedom` is the share of
    their scatter that the fit has left.
    """
    count = len(noise.sensors)
    seen, expected = np.full((2, count + 1), float(PRIOR_READINGS))
    for parts, residuals in periods:
        whitener = parts.whitener(noise)
        precision = whitener.T @ whitener
        pulls, own = precision @ residuals, noise.sensors[parts.sensors] * parts.shares
        seen[:count] += np.bincount(parts.sensors, own * pulls**2, count) / freedom
        expected[:count] += np.bincount(parts.sensors, own * precision.diagonal(), count)
        seen[count] += noise.consumers * pulls @ parts.of_consumers @ pulls / freedom
        expected[count] += noise.consumers * (precision * parts.of_consumers).sum()
    ratios = seen / expected
    return Noise(
        np.maximum(noise.sensors * ratios[:count], noise.least),
        noise.least,
        float(noise.consumers * ratios[count]),
    )
