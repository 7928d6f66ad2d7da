"""Solves symmetric positive definite systems that share one pattern of entries."""

from __future__ import annotations

import numpy as np

from simulator_twin.arrays import Floats, Ints

# Which method is used: dense, banded Cholesky, or general sparse. Chosen by judgement.
DENSE_UP_TO = 100
"""In rows."""
BANDED_UP_TO = 2e7
"""In rows times the square of the band's width, which the work of factorising is proportional to.
"""


class SymmetricSolver:
    """Entries may repeat, and then add up. Both halves of the matrix are given."""

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        self._rows, self._columns, self._size = rows, columns, size
        self._flat, self._width = rows * size + columns, 0
        if size <= DENSE_UP_TO:
            return
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        pattern = csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        self._order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self._places = np.argsort(self._order)
        below = self._places[rows] - self._places[columns]
        if size * (below.max() + 1) ** 2 <= BANDED_UP_TO:
            self._width, self._lower = int(below.max()) + 1, below >= 0
            self._flat = (below * size + self._places[columns])[self._lower]

    def solve(self, values: Floats, right: Floats) -> Floats:
        size = self._size
        if size <= DENSE_UP_TO:
            matrix = np.bincount(self._flat, values, size * size).reshape(size, size)
            return np.asarray(np.linalg.solve(matrix, right), dtype=float)
        if self._width:
            from scipy.linalg.lapack import dpbsv

            band = np.bincount(self._flat, values[self._lower], self._width * size)
            _, solved, failed = dpbsv(band.reshape(-1, size), right[self._order], lower=1)
            if not failed:
                return np.asarray(solved[self._places])
        from scipy.sparse import csc_matrix
        from scipy.sparse.linalg import spsolve

        return np.asarray(spsolve(csc_matrix((values, (self._rows, self._columns))), right))
