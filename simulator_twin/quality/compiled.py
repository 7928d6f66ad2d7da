"""Compiles inner loops with Numba. It is slow to import, so import this only where it is used."""

from __future__ import annotations

from typing import Any

import numba


def compiled(function: Any) -> Any:
    try:
        return numba.njit(cache=True)(function)
    except RuntimeError:  # there is no folder to keep the compiled code in
        return numba.njit(function)
