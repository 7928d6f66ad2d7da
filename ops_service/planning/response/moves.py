"""The random changes to a tactic that the annealer tries. Their odds were chosen by judgement."""

from __future__ import annotations

import numpy as np

from ops_service.planning.response.evaluation import Tried
from ops_service.planning.response.problem import UNTOLD, ResponseProblem
from ops_service.planning.response.sections import Sections
from simulator_twin.arrays import Floats, Ints

BOUNDARY_SHARE = 0.2
"""Of the moves: those that shut all the valves around some sections."""


class Moves:
    def __init__(self, problem: ResponseProblem, levers: Ints, rng: np.random.Generator) -> None:
        self._problem, self._levers, self._rng = problem, levers, rng
        self._sections = Sections(problem, problem.scenario.limits)
        self.success_rates = np.full(len(problem.levers), 0.5)
        """By lever. One whose moves keep doing much harm is tried less often."""

    def __call__(self, current: Tried) -> Ints:
        rng, periods = self._rng, self._problem.periods
        if rng.random() < BOUNDARY_SHARE and (around := self._sections.boundary(rng)):
            tactic, first = current.tactic.copy(), int(periods * rng.random() ** 3)
            length = 1 + int((periods - first) * rng.random() ** 3)
            tactic[around, first : None if rng.random() < 0.6 else first + length] = 0
        else:
            tactic = _neighbour(self._problem, current, self._levers, self.success_rates, rng)
        return self._supplying_all(tactic, current.tactic)

    def _supplying_all(self, tactic: Ints, before: Ints) -> Ints:
        """Opens valves until nobody is cut off: mostly those that this move has not just shut."""
        rng, valves = self._rng, self._sections.valves
        for period in range(self._problem.periods):
            while feeds := self._sections.feeds(
                frozenset(valves[tactic[valves, period] == 0].tolist())
            ):
                older = [valve for valve in feeds if not before[valve, period]]
                feeds = older if older and rng.random() < 0.7 else feeds
                tactic[
                    feeds[rng.integers(len(feeds))], 0 if self._problem.keeps_shut else period :
                ] = 1
        return tactic


def promise_of(problem: ResponseProblem, tried: Tried) -> Floats:
    """By lever, from 0 to 1: how likely it is to matter, by the contaminant that passes it."""
    exposure = np.ones(len(problem.levers)) if tried.harm.exposure is None else tried.harm.exposure
    is_pump = [lever.kind == "pump_speed" for lever in problem.levers]
    return np.where(
        is_pump, 1.0, 0.99 * np.sqrt(exposure.clip(0) / max(exposure.max(initial=0), 1e-12))
    )


def _neighbour(
    problem: ResponseProblem,
    current: Tried,
    levers: Ints,
    success_rates: Floats,
    rng: np.random.Generator,
) -> Ints:
    tactic, idle, periods = current.tactic.copy(), problem.idle, problem.periods
    promise = promise_of(problem, current)
    is_used = (tactic != idle)[levers].any(axis=1)
    in_use = levers[is_used]
    changes = problem.changes(tactic)
    changes = changes[(changes[:, 1, None] == levers).any(axis=1)]
    kind = rng.random()
    if kind < 0.22 and len(changes):  # an operation, or all of a period's, come sooner or later
        period, lever = changes[rng.integers(len(changes))]
        moved = changes[changes[:, 0] == period, 1] if kind < 0.03 else lever
        if period and rng.random() < 0.5:
            tactic[moved, period - 1] = tactic[moved, period]
        else:
            tactic[moved, period] = tactic[moved, period - 1] if period else idle[moved, 0]
        return tactic
    if kind < 0.45 and len(in_use):  # a lever is left alone, perhaps for another
        lever = rng.choice(in_use)
        tactic[lever] = idle[lever]
        if kind < 0.28:
            return tactic
    first = int(periods * rng.random() ** 2)
    if len(changes) and rng.random() < 0.5:  # valves trap or divert the water by shutting together
        first = changes[rng.integers(len(changes)), 0]
    for _ in range(1 + (rng.random() < 0.3)):  # a lever is set for a while
        weights = (0.15 + promise[levers] + 0.5 * is_used) * (0.15 + success_rates[levers])
        lever = rng.choice(levers, p=weights / weights.sum())
        last = (
            periods
            if rng.random() < 0.75
            else first + 1 + int((periods - first) * rng.random() ** 2)
        )
        was = tactic[lever, first]
        tactic[lever, first:last] = rng.integers(2) if was == UNTOLD else 1 - was
    while len(in_use) and len(problem.changes(tactic)) > problem.max_operations:
        weights = 1 / (0.05 + promise[in_use]) ** 2
        lever = rng.choice(in_use, p=weights / weights.sum())
        tactic[lever], in_use = idle[lever], in_use[in_use != lever]
    return tactic
