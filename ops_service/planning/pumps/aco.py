"""The published ant colony method of Fotuhi and Tabesh, for comparison.

Ants choose each pump's speed hour by hour. For a front there is one colony per objective, and
the archive of non-dominated schedules, pruned by crowding, lays the pheromone of both.
"""

from __future__ import annotations

import contextlib

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.pumps.evaluation import Evaluator
from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.pareto_archive import Archive
from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.elements import HOUR_S

# The method is the published one. These settings were chosen by judgement.
ANTS = 40
"""Schedules that a colony tries in each round."""
EVAPORATION = 0.08
"""The share of the pheromone that is replaced each time a schedule lays it."""
LEAST_PHEROMONE = 0.02
"""Shared among the speeds, this floor keeps every option possible."""
SPEED_STEPS = 5
"""Speeds on offer for a variable-speed pump, besides off."""
PATIENCE = 60
"""Rounds without a gain after which a colony starts anew."""


def run_colonies(evaluator: Evaluator, archive: Archive, rng: np.random.Generator) -> None:
    """Leaves the cheapest schedule with the evaluator and, for a front, the rest in the archive."""
    problem = evaluator.problem
    steps = SPEED_STEPS if (problem.slowest < problem.fastest).any() else 1
    options = np.column_stack(
        [0 * problem.fastest, np.linspace(problem.fastest, problem.slowest, steps).T]
    )
    hour_of = np.unique(problem.edges_s[:-1] // max(HOUR_S, problem.step_s), return_inverse=True)[1]
    firsts = np.unique(hour_of, return_index=True)[1]
    fresh = np.ones((len(options), len(firsts), steps + 1))
    fresh[:, :, 1:] /= steps
    colonies = [fresh / 2 for _ in range(2 if evaluator.index else 1)]

    def lay(pheromone: Floats, speeds: Floats) -> None:
        chosen = np.abs(speeds[:, firsts, None] - options[:, None, :]).argmin(axis=2)
        pheromone *= 1 - EVAPORATION
        pheromone += EVAPORATION * (chosen[:, :, None] == np.arange(steps + 1))
        np.maximum(pheromone, LEAST_PHEROMONE / steps, out=pheromone)

    record, fruitless = (np.inf, np.inf), 0
    with contextlib.suppress(Spent):
        while True:
            for objective, pheromone in enumerate(colonies):
                tours = options[np.arange(len(options))[:, None], _walk(evaluator, pheromone, rng)]
                found = [
                    evaluator(round_schedule(problem, np.sign(s), s)) for s in tours[:, :, hour_of]
                ]
                best = min(found, key=lambda o: (o.breach, -o.index) if objective else o.rank)
                lay(pheromone, best.speeds)
                if evaluator.index and archive.points:
                    lay(pheromone, archive.points[rng.integers(len(archive.points))].speeds)
                elif best.rank < record:
                    record, fruitless = best.rank, 0
                elif (fruitless := fruitless + 1) > PATIENCE:  # the colony has settled: start anew
                    pheromone[:], record = fresh / 2, (np.inf, np.inf)


def _walk(evaluator: Evaluator, pheromone: Floats, rng: np.random.Generator) -> Ints:
    """By ant, pump and hour, the option chosen.

    An ant does not start a pump with no starts left.
    """
    problem = evaluator.problem
    pumps, hours, _ = pheromone.shape
    left = np.tile([problem.starts_allowed(k).sum() for k in range(pumps)], (ANTS, 1))
    chosen = np.zeros((ANTS, pumps, hours), dtype=np.int64)
    running = np.zeros((ANTS, pumps), dtype=bool)
    for hour in range(hours):
        weights = np.tile(pheromone[:, hour], (ANTS, 1, 1))
        weights[:, :, 1:] *= (running | (left > 0))[:, :, None]
        total = weights.cumsum(axis=2)
        chosen[:, :, hour] = (total < rng.random((ANTS, pumps, 1)) * total[:, :, -1:]).sum(axis=2)
        on = chosen[:, :, hour] > 0
        # In a repeating day the first run may be the last one going on.
        left -= on & ~running & (hour > 0 or not problem.cyclic)
        running = on
    return chosen
