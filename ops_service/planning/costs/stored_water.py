"""Makes the costs of runs comparable when they leave different amounts in the tanks."""

from __future__ import annotations


def worth_per_m3(energy_cost: float, pumped_m3: float, supplied_m3: float) -> float:
    """What a cubic metre cost to bring in.

    Boosters lift some water twice and gravity brings some for nothing, so the cost is spread
    over the smaller of the water pumped and the water supplied. That gives the higher worth.
    """
    volume = min(pumped_m3, supplied_m3)
    return max(energy_cost, 0.0) / volume if volume > 0 else 0.0
