"""Traces the trade-off between cost and one reliability index with the default search."""

from __future__ import annotations

import contextlib
from itertools import islice, pairwise

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.pumps.pareto_archive import Archive
from ops_service.planning.pumps.perturbation import perturb
from ops_service.planning.pumps.search import Search
from simulator_twin.arrays import Floats


def trace_front(search: Search, archive: Archive, own_rules: Floats | None) -> None:
    """Fills the archive by minimising cost less a price times the index, at many prices.

    Where the problem sets a floor on the index, the prices aim at that part of the front. The odds
    and the ranges of the prices were chosen by judgement.
    """
    evaluator, rng, problem = search.evaluator, search.rng, search.problem
    floor = problem.index_floor[1] if problem.index_floor else None
    with contextlib.suppress(Spent):
        for turn, _ in enumerate(search.rounds(search.begin(own_rules))):
            if turn >= 2 and archive.points:
                break
        while True:
            points, scale = archive.points, evaluator.cost_scale
            # Each gap in the front suggests a price for reliability: the slope across it.
            gaps = np.array([(b.cost - a.cost, b.index - a.index) for a, b in pairwise(points)])
            if floor is not None:
                k = sum(point.index < floor for point in points) - 1
            elif len(gaps) and rng.random() < 0.5:
                k = rng.choice(len(gaps), p=gaps.prod(axis=1) / gaps.prod(axis=1).sum())
            else:
                k = rng.choice([-1, len(gaps)])
            if k < 0:
                worth = 0.0
            elif k >= len(gaps):
                worth = scale * 10 ** rng.uniform(0, 2)
            else:
                worth = gaps[k, 0] / gaps[k, 1] * rng.lognormal(0, 0.5)
            evaluator.reweigh(worth)
            start = points[int(np.clip(k + rng.integers(2), 0, len(points) - 1))]
            for _ in islice(search.rounds(evaluator(start.speeds)), 2):
                pass
            for _ in range(search.perturbations * 3):
                point = archive.points[rng.integers(len(archive.points))]
                evaluator(perturb(problem, point.speeds, rng, 7200))
