"""The roughness that gives a pipe some multiple of its friction loss."""

from __future__ import annotations

import math

from simulator_twin.network.toolkit import EN

HAZEN_WILLIAMS_EXPONENT = 1.852
USUAL_VELOCITY_M_PER_S, VISCOSITY_M2_PER_S = 0.7, 1e-6
"""A Darcy-Weisbach factor is exact at this velocity. Chosen by judgement."""
SMOOTHEST_MM = 1e-4


def roughness_for(formula: int, roughness: float, diameter_mm: float, factor: float) -> float:
    """A Darcy-Weisbach roughness is in mm. No such pipe can have less loss than a smooth one."""
    if formula == EN.HW:
        return float(roughness * factor ** (-1 / HAZEN_WILLIAMS_EXPONENT))
    if formula == EN.CM:
        return roughness * math.sqrt(factor)
    # By Swamee and Jain, the friction factor is 0.25 / log10(rough + viscous)^2.
    viscous = 5.74 / (USUAL_VELOCITY_M_PER_S * diameter_mm / 1000 / VISCOSITY_M2_PER_S) ** 0.9
    before = min(roughness / (3.7 * diameter_mm) + viscous, 0.5)
    return max(float(before ** (factor**-0.5) - viscous) * 3.7 * diameter_mm, SMOOTHEST_MM)
