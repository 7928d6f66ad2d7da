"""How fast consumers' own tanks refill.

A tank with an open float valve draws what its service pipe lets through, which grows as the root of
the pressure. Below the required pressure, the demand model sees to that. Above it, the flow that
agrees with the pressure that it leaves is found here, by two trial solutions and a secant.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.consumers.demands import Demands
from simulator_twin.network.model import Model


class Households:
    def __init__(self, demands: Demands, model: Model, step_s: int) -> None:
        self._demands, self._model, self._step_s = demands, model, step_s
        self._mean_lps = demands.mean_demands_lps()
        self._capacities_m3 = 3.6 * model.household_hours * self._mean_lps

    def trials(self, owed_m3: Floats) -> Iterator[None]:
        """Sets the refills. The caller solves the network at each step; the last is the answer."""
        demands, inflow, lack_lps = (
            self._demands,
            self._model.household_inflow,
            1000 * owed_m3 / self._step_s,
        )

        def refill(factor: Floats | float) -> None:
            most = self._model.household_refill if inflow is None else inflow * factor - 1
            demands.refills_lps = np.minimum(most * self._mean_lps, lack_lps)

        def factors() -> Floats:
            return np.sqrt(np.maximum(demands.pressures_m() / self._model.required_pressure_m, 1))

        refill(1.0)
        yield
        if inflow is None:
            return
        first = np.where(demands.on & (demands.refills_lps < lack_lps), factors(), 1)
        if first.max(initial=1) > 1:
            refill(first)
            yield
            rise, fall = first - 1, np.maximum(first - factors(), 0)
            refill(1 + rise**2 / np.maximum(rise + fall, 1e-12))
            yield

    def owed_after(self, owed_m3: Floats, seconds: int) -> Floats:
        """They draw on their tanks while the mains fall short, and refill them later."""
        lack_m3 = (self._demands.wanted_lps() - self._demands.delivered_lps()) * seconds / 1000
        return np.asarray(np.clip(owed_m3 + lack_m3, 0, self._capacities_m3))
