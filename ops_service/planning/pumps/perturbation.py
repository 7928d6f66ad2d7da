"""Small random changes to a schedule, for what the linear steps cannot see."""

from __future__ import annotations

import numpy as np

from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import at_speed, obeys_rules, switches
from simulator_twin.arrays import Floats


def perturb(
    problem: PumpProblem, speeds: Floats, rng: np.random.Generator, reach_s: float
) -> Floats:
    """A schedule nearby that obeys the switching rules; the same one if none turns up.

    It changes a station's speed for an hour, inserts a run or a rest, or moves a switch by up to
    `reach_s`. The odds of each were chosen by judgement.
    """
    for _ in range(20):
        changed = speeds.copy()
        size = max(round(reach_s ** rng.uniform(0.4, 1) / problem.step_s), 1)
        pump = int(rng.integers(len(speeds)))
        kind = rng.random()
        if kind < 0.15 and problem.slowest[pump] < problem.fastest[pump]:
            first = int(rng.integers(problem.slots))
            station = next(each for each in problem.stations if pump in each)
            part = changed[station, first : first + max(3600 // problem.step_s, 1)]
            changed[station, first : first + part.shape[1]] += (part > 0) * rng.normal(0, 0.03)
        elif kind < 0.25:
            first = int(rng.integers(problem.slots))
            grow = not changed[pump, first]
            changed[pump, first : first + size] = grow * problem.fastest[pump]
            _move_a_switch(changed[pump], rng, size, not grow)
        else:
            grow = bool(rng.random() < 0.35)
            _move_a_switch(changed[pump], rng, size, grow)
            if kind > 0.5:  # make up for it elsewhere
                other = pump if rng.random() < 0.5 else int(rng.integers(len(speeds)))
                _move_a_switch(
                    changed[other], rng, max(size + int(rng.integers(-1, 2)), 1), not grow
                )
        changed = at_speed(problem, changed > 0, changed)
        touched = np.flatnonzero((changed != speeds).any(axis=1)).tolist()
        if touched and all(obeys_rules(problem, k, changed[k] > 0) for k in touched):
            return changed
    return speeds


def stagger(
    problem: PumpProblem, speeds: Floats, times_s: list[int], rng: np.random.Generator
) -> Floats:
    """Moves about half of the switches made at these times by one slot.

    EPANET may fail to balance a state in which many pumps switch at once.
    """
    changed = speeds.copy()
    for slot in np.searchsorted(problem.edges_s[:-1], times_s, side="right") - 1:
        for pump in np.flatnonzero((speeds[:, slot] > 0) != (speeds[:, slot - 1] > 0)).tolist():
            row = changed[pump].copy()
            if slot and rng.random() < 0.5:
                into, source = rng.permutation([slot - 1, slot])
                row[into] = row[source]
                if obeys_rules(problem, pump, row > 0):
                    changed[pump] = row
    return at_speed(problem, changed > 0, changed)


def _move_a_switch(row: Floats, rng: np.random.Generator, size: int, grow: bool) -> None:
    """Lengthens or shortens one run at one of its ends."""
    edges = switches(np.concatenate([[False], row > 0, [False]])) - 1
    if not len(edges):
        return
    k = int(rng.integers(len(edges)))
    edge, is_start = edges[k], k % 2 == 0
    speed = row[edge if is_start else edge - 1] if grow else 0.0
    if grow == is_start:
        row[max(edge - size, 0) : edge] = speed
    else:
        row[edge : edge + size] = speed
