"""The published particle swarm of Tabesh and others, for comparison."""

from __future__ import annotations

import numpy as np

from ops_service.planning.rotation.evaluation import Evaluator, transposed
from ops_service.planning.rotation.merit import Merit
from ops_service.planning.rotation.search import Tried, try_whole
from ops_service.planning.rotation.surrogates import Table
from simulator_twin.arrays import Flags

# All but TOP_VELOCITY are the settings of Tabesh et al. (2020).
PARTICLES, ROUNDS = 30, 1000
INERTIA, PULL = 0.9, 2.0
"""The share of its velocity that a particle keeps, and the weight of each best place."""
TOP_VELOCITY = 4.0
"""In log-odds, so that any hour keeps a chance of about 2% of differing. Chosen by judgement."""


def run_swarm(evaluator: Evaluator, merit: Merit, rng: np.random.Generator) -> Tried:
    """A velocity is the log-odds of supply. A swarm that has had its rounds starts anew."""
    shape = PARTICLES, evaluator.groups, evaluator.scenario.hours
    table = Table(evaluator, merit.everyone) if evaluator.hours.are_independent else None
    best = try_whole(evaluator, merit, [evaluator.rules.always] * evaluator.groups)

    def evaluate(rows: list[int]) -> Tried:
        if table is None:
            return try_whole(evaluator, merit, rows)
        evaluator.evaluations += 0.1
        total = np.sum(
            [table.vector(*each) for each in enumerate(transposed(rows, shape[2]))], axis=0
        )
        return Tried(rows, total, merit.strict(total, rows))

    while True:
        velocities, bests, merits = np.zeros(shape), np.zeros(shape), np.full(PARTICLES, -np.inf)
        for _ in range(ROUNDS):
            places = (rng.random(shape) < 1 / (1 + np.exp(-velocities))).astype(float)
            for k in range(PARTICLES):
                if evaluator.is_spent():
                    return best
                tried = evaluate(
                    [_within_rules(evaluator, g, row > 0) for g, row in enumerate(places[k])]
                )
                places[k] = [[row >> h & 1 for h in range(shape[2])] for row in tried.rows]
                if tried.merit > merits[k]:
                    bests[k], merits[k] = places[k], tried.merit
                best = max(best, tried, key=lambda each: each.merit)
            own, shared = rng.random((2, *shape))
            pull = own * (bests - places) + shared * (bests[merits.argmax()] - places)
            velocities = np.clip(INERTIA * velocities + PULL * pull, -TOP_VELOCITY, TOP_VELOCITY)


def _within_rules(evaluator: Evaluator, group: int, proposed: Flags) -> int:
    """Supplies the hours that would make an outage too long, then more until all rules hold."""
    longest, row, run = evaluator.problem.max_outage_s // 3600, 0, 0
    for hour, is_on in enumerate(proposed.tolist()):
        run = 0 if is_on or run >= longest else run + 1
        row |= (run == 0) << hour
    while not evaluator.rules.allows(row, evaluator.pasts[group]):
        row |= row + 1  # its first hour without supply
    return row
