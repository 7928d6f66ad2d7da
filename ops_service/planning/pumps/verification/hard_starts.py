"""Finds the pumps whose starts EPANET only just solves.

Whether such a start balances turns on the last digits, so a plan that was lucky here may go wrong
in another build of EPANET. A plan that is meant to be replayed makes as few of them as it can.
"""

from __future__ import annotations

import numpy as np

from ops_service.planning.pumps.problem import PumpProblem
from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.hydraulics.trace import Trace

# Both were chosen by judgement.
LEAST_FAILURES, LEAST_FAILURE_SHARE = 3, 0.02
"""Of the starts that a pump made while no other switched."""


class HardStarts:
    def __init__(self, problem: PumpProblem) -> None:
        self._problem = problem
        self._starts, self._failures = np.zeros((2, len(problem.pumps)), dtype=np.int64)
        self.known = np.zeros(len(problem.pumps), dtype=bool)
        """By pump. It changes only in `review`."""

    def observe(self, speeds: Floats, trace: Trace) -> None:
        if self._problem.cyclic and (trace.unbalanced_s or self._failures.any()):
            alone = _starts(speeds) & ((np.diff(speeds) != 0).sum(axis=0) == 1)
            self._starts += alone.sum(axis=1)
            self._failures += alone @ np.isin(self._problem.edges_s[1:-1], trace.unbalanced_s) > 0

    def review(self) -> bool:
        """Returns whether it has found another such pump."""
        found = self._failures >= np.maximum(LEAST_FAILURES, LEAST_FAILURE_SHARE * self._starts)
        is_news, self.known = (found & ~self.known).any(), self.known | found
        return bool(is_news)

    def made(self, speeds: Floats) -> Ints:
        """By pump."""
        return np.asarray(_starts(speeds).sum(axis=1) * self.known)

    def notices(self, speeds: Floats) -> list[str]:
        return [
            f"EPANET only just solves a start of {self._problem.pumps[k].name}, so another build "
            "of it may replay this plan otherwise; raise Trials in [OPTIONS]"
            for k in np.flatnonzero(self.made(speeds))
        ]


def _starts(speeds: Floats) -> Flags:
    """By pump, and slot after the first."""
    return np.asarray((speeds[:, 1:] > 0) & (speeds[:, :-1] == 0))
