"""Takes a schedule of a given shape to its best timing, and inside its limits.

The linear steps are only predictions, so each is simulated and kept only if it helps. The
strictness, which is the weight of a breach, rises from stage to stage: cost is lowered first, and
the last breaches are mended after.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from ops_service.planning.pumps.evaluation import SOUND, STRICT, Outcome
from ops_service.planning.pumps.linear.hourly_effects import Survey
from ops_service.planning.pumps.linear.shift import shift, trims
from ops_service.planning.pumps.perturbation import stagger
from ops_service.planning.pumps.playback.float_switches import mended
from simulator_twin.arrays import Floats

# The values here, and the unnamed factors in this module, were chosen by judgement.
MANY_PUMPS = 20
"""From here on a simulation costs more than a linear programme, so single trims do not pay."""
BACKOFF_SHARE = 0.002
"""Of a tank's range: how far inside its limits a step aims, to allow for the prediction's error."""
FINE_GRID_S = 600
"""Slots shorter than this let a linear step make small corrections."""
LEAST_GAIN = 5e-4
"""A step that gains less than this share of the cost halves the radius."""
LEAST_LIVE_GAIN = 2e-3
"""A live plan is not trimmed for less than this share of its cost, which a forecast's error would
undo. Its few simulations are better spent on other shapes.
"""


class Polisher:
    def __init__(self, survey: Survey, rng: np.random.Generator) -> None:
        self._survey, self._rng, self._evaluator = survey, rng, survey.meter.evaluator
        self._problem = problem = self._evaluator.problem
        self._backoff_m = np.array([BACKOFF_SHARE * tank.range_m for tank in problem.network.tanks])
        self._fine_grid = problem.step_s < FINE_GRID_S or bool(
            (problem.slowest < problem.fastest).any()
        )
        self._tried: dict[bytes, Outcome] = {}
        """The trims that a live search has rejected. It has no time to simulate one twice."""

    def polish(self, start: Outcome, radius_s: float) -> Outcome:
        current = mended(self._evaluator, self._descend(start, radius_s), STRICT)
        few = len(self._problem.pumps) < MANY_PUMPS
        if few:
            current = self._trim(current, strictness=3, steps=60)
        for strictness in (30, 1000):
            if not self._needs_mending(current) or self._cannot_win(current):
                break
            if self._fine_grid or not few:
                current = self._repair(current, strictness)
            if self._needs_mending(current):
                current = self._trim(current, strictness, steps=60 if few else 5)
        return current

    def _least_gain(self, outcome: Outcome) -> float:
        is_final = not self._problem.soft_margins or outcome.worst < SOUND
        return 0.0 if is_final else LEAST_LIVE_GAIN * abs(outcome.cost)

    def _needs_mending(self, outcome: Outcome) -> bool:
        return STRICT * outcome.breach > self._least_gain(outcome)

    def _cannot_win(self, outcome: Outcome) -> bool:
        """Whether it loses to the best feasible schedule even with most of its breach forgiven."""
        best = self._evaluator.best
        return best is not None and best.worst == SOUND and outcome.weighed(0.3) > best.merit

    def _try(self, speeds: Floats) -> Outcome:
        """Simulates a schedule, staggering the switches that EPANET cannot balance at once."""
        found = self._evaluator(speeds)
        for _ in range(3):
            if found.trace is None or not found.trace.unbalanced_s:
                break
            times = found.trace.unbalanced_s
            other = self._evaluator(stagger(self._problem, found.speeds, times, self._rng))
            if other.trace is not None and len(other.trace.unbalanced_s) <= len(times):
                found = other
        return found

    def _descend(self, current: Outcome, radius_s: float) -> Outcome:
        """Shifts all switches at once, in a trust region that shrinks when a step gains little."""
        move_charge, failures = 0.01, 0
        for _ in range(20):
            backoff = self._backoff_m * max(radius_s / 900, 0.1)
            speeds = shift(self._survey, current, self._rng, radius_s, backoff, move_charge, 3)
            found = current if np.array_equal(speeds, current.speeds) else self._try(speeds)
            gained = found.weighed(2) < current.weighed(2) - LEAST_GAIN * abs(current.cost)
            if found.weighed(2) < current.weighed(2):
                current = found
            if not gained:
                failures += 1
                radius_s, move_charge = radius_s / 2, move_charge * (1.5 if self._fine_grid else 3)
                if failures >= (4 if self._fine_grid else 3):
                    break
        return current

    def _repair(self, current: Outcome, strictness: float) -> Outcome:
        """Mends breaches with few moves, aiming further inside each limit that was missed."""
        backoff, radius_s = 0.1 * self._backoff_m, max(2 * self._problem.step_s, 300)
        for _ in range(8):
            assert current.trace is not None
            missed = self._evaluator.shortages_m(current.trace) > 0
            backoff = np.where(missed, 1.5 * backoff + self._backoff_m / 2, backoff)
            found = self._try(shift(self._survey, current, self._rng, radius_s, backoff, 1.5, 20))
            if found.weighed(strictness) < current.weighed(strictness):
                current = found
            elif found.trace is not None:
                backoff += np.minimum(self._evaluator.shortages_m(found.trace), 5 * self._backoff_m)
            if not self._needs_mending(current):
                break
        return current

    def _trim(self, current: Outcome, strictness: float, steps: int) -> Outcome:
        """Keeps taking the first of the best few `trims` whose gain the simulation confirms."""
        for _ in range(steps):
            bar = current.weighed(strictness)
            tries = trims(self._survey, current, self._rng, strictness, self._least_gain(current))
            if (better := self._first_below(bar, islice(tries, 4), strictness)) is None:
                break
            current = better
            if bar - better.weighed(strictness) < self._least_gain(better):
                break
        return current

    def _first_below(
        self, bar: float, tries: Iterable[Floats], strictness: float
    ) -> Outcome | None:
        for speeds in tries:
            known = self._tried.get(speeds.tobytes())
            if known is None or known.weighed(strictness) < bar:
                if (found := self._evaluator(speeds)).weighed(strictness) < bar:
                    return found
                if self._problem.soft_margins:
                    self._tried[speeds.tobytes()] = replace(found, trace=None)
        return None
