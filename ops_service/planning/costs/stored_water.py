"""Makes the costs of two runs comparable when they leave different amounts of water behind."""

from __future__ import annotations

from dataclasses import dataclass

from simulator_twin.network.elements import Network


@dataclass(frozen=True)
class RunCosts:
    """What one run paid, and the water that it moved."""

    energy_cost: float
    energy_kwh: float
    pumped_m3: float
    supplied_m3: float
    """What consumers got, and what the tanks gained. Leakage is no part of it."""
    water_cost: float = 0.0
    other_cost: float = 0.0
    """The peak charge and the starts, which do not grow with the volume."""

    @property
    def bill(self) -> float:
        return self.energy_cost + self.water_cost + self.other_cost


def worth_per_m3(network: Network, run: RunCosts) -> float:
    """What the run paid for a cubic metre, up to what lifting it to the highest user would take.

    Boosters lift some water twice and gravity brings some for nothing, so the energy is spread
    over the smaller of the water pumped and the water supplied.
    """
    if run.supplied_m3 <= 0:
        return 0.0
    lifted_m3, per_m3 = min(run.pumped_m3, run.supplied_m3), run.water_cost / run.supplied_m3
    if lifted_m3 > 0 and run.energy_kwh > 0 and run.energy_cost > 0:
        kwh_per_m3 = min(run.energy_kwh / lifted_m3, network.lift_kwh_per_m3)
        per_m3 += kwh_per_m3 * run.energy_cost / run.energy_kwh
    return per_m3


def water_credit(network: Network, run: RunCosts, baseline: RunCosts) -> float:
    """The worth of the water that a run supplied beyond the baseline; negative if it gave less.

    The one that supplied more is credited at its own price, and never with more than it paid. So
    a saving cannot exceed the baseline's bill, unless the run earned money on negative prices.
    """
    extra_m3 = run.supplied_m3 - baseline.supplied_m3
    more = run if extra_m3 > 0 else baseline
    paid = max(more.energy_cost + more.water_cost, 0.0)
    credit = min(abs(extra_m3) * worth_per_m3(network, more), paid)
    return credit if extra_m3 > 0 else -credit
