"""The default method: descents from many starts, each period keeping its best."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.pressure.descent import descend
from ops_service.planning.pressure.evaluation import Evaluator, Outcome
from simulator_twin.arrays import Floats

# The values here, and the unnamed factors in this module, were chosen by judgement.
PATIENCE = 25
"""Rounds without a gain before the search stops, unless the budget has its own patience."""
LEAST_GAIN = 2e-5
"""A round that improves the merit by less counts as no gain."""
STEPS, RANDOM_STEPS = 12, 25
"""In each round: the most steps of the descent, and the small random ones that follow it."""
MOST_EXTRA_M = 0.5
"""The most that one round adds to an hour's further pressure margin."""


def search(evaluator: Evaluator, rng: np.random.Generator, starts: Sequence[Floats] = ()) -> Floats:
    """The best travels found, by period and valve.

    A round tries each hour from fixed tank levels, which new settings would change. So it ends with
    a whole run, and any hour that falls short there gets a larger pressure margin.
    """
    is_whole = len(evaluator.chosen) == evaluator.scenario.hours
    answer, best, fruitless = evaluator.present, None, 0
    record = evaluator.in_full(answer)[0] if is_whole else np.inf
    for turn in count():
        with contextlib.suppress(Spent):
            best = evaluator(answer if best is None else best.travels)  # the reference has moved
            for found in _round(evaluator, best, rng, turn, starts):
                best = found
        if best is None:
            break
        merit, short_m = evaluator.in_full(best.travels) if is_whole else (best.merits.mean(), None)
        if short_m is not None:
            foreseen_m = np.maximum(-best.rooms_m, 0).max(axis=1, initial=0)
            evaluator.extra_m += np.where(
                short_m > foreseen_m, np.minimum(short_m + 0.002, MOST_EXTRA_M), 0
            )
        fruitless = 0 if merit < record - LEAST_GAIN else fruitless + 1
        if merit < record:
            answer, record = best.travels, merit
        if evaluator.is_spent() or fruitless >= (evaluator.budget.patience or PATIENCE):
            break
    return answer


def _round(
    evaluator: Evaluator,
    best: Outcome,
    rng: np.random.Generator,
    turn: int,
    starts: Sequence[Floats],
) -> Iterator[Outcome]:
    periods, valves = shape = best.travels.shape
    if turn == 0:
        for travels in (np.zeros(shape), *starts):
            yield (best := best.or_better(evaluator(np.broadcast_to(travels, shape))))
    if periods > 1 and turn:  # hours of like demand want like settings
        for _ in range(6):
            yield (best := best.or_better(evaluator(best.travels[rng.permutation(periods)])))
    start = best
    if turn % 2:
        redrawn = rng.random(shape) < rng.uniform(1 / valves, 1)
        start = evaluator(np.where(redrawn, rng.random(shape), best.travels))
    for found in descend(evaluator, start, STEPS, 0.2 if turn % 4 != 2 else 0.03):
        yield (best := best.or_better(found))
    for _ in range(RANDOM_STEPS):  # the index has corners, at which a descent stalls
        sizes = 10 ** rng.uniform(-3.5, -1, (periods, 1)) * (rng.random(shape) < 0.7)
        perturbed = np.clip(best.travels + sizes * rng.normal(size=shape), 0, 1)
        yield (best := best.or_better(evaluator(perturbed)))
