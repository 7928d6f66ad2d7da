"""The published genetic algorithm of Zafari, Masoumi and Nikoo, for comparison."""

from __future__ import annotations

import contextlib

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.response.evaluation import Evaluator, Tried
from ops_service.planning.response.problem import UNTOLD
from simulator_twin.arrays import Ints

# These are the published settings.
POPULATION, GENERATIONS = 50, 150
CROSSOVER, MUTATION = 0.8, 0.05
"""The chance that a child has two parents, and the genes of each lever that mutate on average."""
PERIOD_S = 3 * 3600


def evolve(evaluator: Evaluator, rng: np.random.Generator) -> None:
    """A gene is a lever's value for three hours. Surplus operations are dropped at random."""
    problem, idle = evaluator.problem, evaluator.problem.idle
    block_of = np.arange(problem.periods) // max(PERIOD_S // problem.period_s, 1)
    firsts = np.unique(block_of, return_index=True)[1]

    def changed(genes: Ints, share: float) -> Ints:
        others = np.where(genes == UNTOLD, rng.integers(2, size=genes.shape), 1 - genes)
        return np.where(rng.random(genes.shape) < share, others, genes)

    def evaluated(genes: Ints) -> Tried:
        tactic = problem.within_rules(genes[:, block_of])
        while len(changes := problem.changes(tactic)) > problem.max_operations:
            lever = rng.choice(changes[:, 1])
            tactic[lever] = idle[lever]
        return evaluator(tactic)

    def parent() -> Ints:
        pair = (population[k] for k in rng.integers(POPULATION, size=2))
        return np.asarray(min(pair, key=lambda each: each.loss).tactic[:, firsts])

    with contextlib.suppress(Spent):
        population = [
            evaluated(changed(idle[:, firsts], 0.15 * rng.random())) for _ in range(POPULATION)
        ]
        for _ in range(GENERATIONS):
            children = [evaluator.best]
            while len(children) < POPULATION:
                genes = parent()
                if rng.random() < CROSSOVER:
                    genes = np.where(rng.random((len(genes), 1)) < 0.5, genes, parent())
                children.append(evaluated(changed(genes, MUTATION / len(firsts))))
            population = children
