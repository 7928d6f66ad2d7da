"""Solves a factorised transport backward, visiting only what lies upstream of the weights.

That is a small part of a large network, and SuperLU's own solution visits all of it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.quality.compiled import compiled


class UpstreamSolver:
    def __init__(self, factors: Any, order: Ints, scales: Floats) -> None:
        """`factors` are SuperLU's, pivoted on the diagonal, of the unknowns in this order."""
        self._unknowns, self._scales = order[np.argsort(factors.perm_c)], scales
        self._triangles = [
            (each.indptr.astype(np.int64), self._unknowns[each.indices], each.data, each.diagonal())
            for each in (factors.U.tocsr(), factors.L.tocsr())
        ]

    def solve(self, weights: Floats) -> Floats:
        """By unknown and case, as is the result, which is multiplied by the scales."""
        solved, is_reached = np.zeros(weights.shape), np.zeros(len(weights), dtype=bool)
        given = np.flatnonzero(weights) // weights.shape[1]
        solved[given], is_reached[given] = weights[given], True
        for triangle, is_upper in zip(self._triangles, (True, False), strict=True):
            _substitute(*triangle, self._unknowns, is_upper, solved, is_reached)
        solved[is_reached] *= self._scales[is_reached, None]
        return solved


@compiled
def _substitute(
    firsts: Ints, columns: Ints, values: Floats, diagonal: Floats, unknowns: Ints, is_upper: bool,
    solved: Floats, is_reached: Flags,
) -> None:  # fmt: skip
    """Solves in place with the transpose of a triangle that is stored by rows."""
    for k in range(len(unknowns)):
        row = k if is_upper else len(unknowns) - 1 - k
        own = unknowns[row]
        if not is_reached[own]:
            continue
        for case in range(solved.shape[1]):
            solved[own, case] /= diagonal[row]
        for place in range(firsts[row], firsts[row + 1]):
            other = columns[place]
            if other != own:
                is_reached[other] = True
                for case in range(solved.shape[1]):
                    solved[other, case] -= values[place] * solved[own, case]
