"""The published solver for pressure-driven demand: a particle swarm over the nodal pressures."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simulator_twin.hydraulics.consumers.pressure_demand import TOLERANCE_M, Consumers

PARTICLES, MAX_ROUNDS = 40, 5000
"""The swarm's size, and its most iterations for one state. Chosen by judgement."""
INERTIA, PULL = 0.729, 1.494
"""The usual coefficients of a particle swarm with constriction: the share of its velocity that a
particle keeps, and the pull towards its own and its neighbours' best positions.
"""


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

        positions = rng.uniform(low, 1.5 * high, (PARTICLES, len(consumers.demands.on)))
        velocities, bests, scores = (
            np.zeros_like(positions),
            positions.copy(),
            np.full(PARTICLES, np.inf),
        )
        ring = (np.arange(PARTICLES)[:, None] + [-1, 0, 1]) % PARTICLES
        for _ in range(MAX_ROUNDS):
            now = np.array([mismatch(guess) for guess in positions])
            bests[now < scores], scores = positions[now < scores], np.minimum(now, scores)
            if scores.min() < TOLERANCE_M:
                break
            # Each follows the best of itself and its two neighbours in a ring. Following the whole
            # swarm's best is quicker, but stalls short of the answer where a relation has no level
            # part.
            leaders = ring[np.arange(PARTICLES), scores[ring].argmin(axis=1)]
            own, shared = rng.random((2, *positions.shape))
            velocities = INERTIA * velocities + PULL * (
                own * (bests - positions) + shared * (bests[leaders] - positions)
            )
            positions = np.clip(positions + velocities, low - 0.05 * high, 1.05 * high)
        return mismatch(bests[scores.argmin()]) < TOLERANCE_M
