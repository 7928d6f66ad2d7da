"""The published ant colony of Dini and Asadi, for comparison: each ant picks each opening."""

from __future__ import annotations

import contextlib

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.pressure.evaluation import Evaluator
from ops_service.planning.pressure.problem import BY_LOSS
from simulator_twin.arrays import Floats

# The published method has about 20 openings. The other settings were chosen by judgement.
ANTS, OPENINGS = 20, 21
"""Settings tried in each round, and the steps from open to shut among which an ant picks."""
EVAPORATION, LEAST_PHEROMONE = 0.1, 0.01
"""The share of the pheromone replaced each round, and a floor that keeps every step possible."""


def run_colony(evaluator: Evaluator, rng: np.random.Generator) -> Floats:
    """For hourly settings, each hour has a colony of its own."""
    steps = np.linspace(0, 1, OPENINGS)[:, None]
    losses = [[valve.curve.loss(100 * (1 - s)) for valve in evaluator.valves] for s in steps[:, 0]]
    by_loss = [valve.kind in BY_LOSS for valve in evaluator.valves]
    options = np.where(by_loss, evaluator.travel.travels(np.maximum(losses, 1e-9)), steps)
    answer = evaluator.present
    pheromone = np.ones((*answer.shape, OPENINGS))
    with contextlib.suppress(Spent):
        best = evaluator(answer)
        while True:
            total, leader = pheromone.cumsum(axis=2), None
            for _ in range(ANTS):
                picks = (total < rng.random((*answer.shape, 1)) * total[:, :, -1:]).sum(axis=2)
                tour = evaluator(options[picks, np.arange(len(evaluator.valves))])
                leader, best = (
                    tour if leader is None else leader.or_better(tour),
                    best.or_better(tour),
                )
                answer = best.travels
            for laid in (leader or best, best):
                picks = np.abs(laid.travels[:, :, None] - options.T).argmin(axis=2)
                marks = picks[:, :, None] == np.arange(OPENINGS)
                pheromone += EVAPORATION / 2 * (marks - pheromone)
            np.maximum(pheromone, LEAST_PHEROMONE, out=pheromone)
    return answer
