"""The published solver for pressure-driven demand: a particle swarm over the nodal pressures."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simulator_twin.hydraulics.pressure_demand import TOLERANCE_M, Consumers

PARTICLES, MAX_ROUNDS = 40, 5000
INERTIA, PULL = 0.729, 1.494


class SwarmDemands:
    def __init__(self, consumers: Consumers) -> None:
        self._consumers = consumers
        self.restart()

    def restart(self) -> None:
        self._rng = np.random.default_rng(0)

    def solve(self, run: Callable[[], int]) -> bool:
        """Searches for pressures that a demand-driven run with their demands gives back."""
        consumers, rng = self._consumers, self._rng
        pressures, shares = consumers.table
        low, high = pressures[0], pressures[-1]

        def mismatch(guess: np.ndarray) -> float:
            found = consumers.pressures_m(np.interp(guess, pressures, shares), run)
            # Beyond the ends of the relation, any pressure means the same demand.
            beyond = np.where(
                guess >= high,
                np.minimum(found, high),
                np.where(guess <= low, np.maximum(found, low), found),
            )
            return float(np.linalg.norm(beyond - np.clip(guess, low, high)))

        places = rng.uniform(low, 1.5 * high, (PARTICLES, len(consumers.draws.on)))
        speeds, bests, scores = np.zeros_like(places), places.copy(), np.full(PARTICLES, np.inf)
        ring = (np.arange(PARTICLES)[:, None] + [-1, 0, 1]) % PARTICLES
        for _ in range(MAX_ROUNDS):
            now = np.array([mismatch(guess) for guess in places])
            bests[now < scores], scores = places[now < scores], np.minimum(now, scores)
            if scores.min() < TOLERANCE_M:
                break
            # Each follows the best of its two neighbours in a ring. Following the swarm's best
            # is quicker, but stalls short of the answer where a relation has no level part.
            leaders = ring[np.arange(PARTICLES), scores[ring].argmin(axis=1)]
            own, shared = rng.random((2, *places.shape))
            speeds = INERTIA * speeds + PULL * (
                own * (bests - places) + shared * (bests[leaders] - places)
            )
            places = np.clip(places + speeds, low - 0.05 * high, 1.05 * high)
        return mismatch(bests[scores.argmin()]) < TOLERANCE_M
