"""The share of its demand that a consumer draws at a given pressure, by each published relation.

Each is named after its first author, and the coefficients are the relation's own; see
docs/explanation/twin.md. `u` is the pressure over the required pressure.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simulator_twin.arrays import Floats

JUMP_M = 0.01
"""Where a relation jumps, it is taken to climb over this much pressure, so that a solution exists.
Chosen by judgement.
"""

_OF_RELATIVE_PRESSURE: dict[str, Callable[[Floats], Floats]] = {
    "wagner": np.sqrt,
    "germanopoulos": lambda u: np.maximum(0, 1 - 10 * np.exp(-5 * u)),
    "gupta": lambda u: 1 - 10 ** (-5 * u),
    "fujiwara": lambda u: u**2 * (3 - 2 * u),
    "tucciarelli": lambda u: np.sin(np.pi * u / 2) ** 2,
    "tanyimboh": lambda u: 1 / (1 + np.exp(4.595 - 11.502 * u)),
}


def relation_table(name: str, required_m: float) -> tuple[Floats, Floats]:
    """Rising pressures and their shares, to interpolate in. The share is level beyond both ends."""
    # The points crowd near zero pressure, where a square root is steepest.
    u = np.linspace(0, 1, 1001) ** 2
    if name == "shirzad":  # its pressures are absolute, and use can exceed demand
        pressures = 100 * u
        root = pressures**0.51
        return pressures, np.maximum.accumulate(
            np.where(pressures <= 30, 0.176 * root, 0.5 + 0.0882 * root)
        )
    pressures = np.concatenate([[-JUMP_M], required_m * u, [required_m + JUMP_M]])
    return pressures, np.concatenate([[0], _OF_RELATIVE_PRESSURE[name](u), [1]])
