"""The simulated plant's own account of what it cost and how it served, whatever the plans said."""

from __future__ import annotations

from datetime import datetime

from ops_service.planning.limits import TANK_EDGE_M
from ops_service.planning.margins import PRESSURE_SLACK_M
from ops_service.planning.stored_water import worth_per_m3
from ops_service.site.site import Site
from simulator_twin.network import HOUR_S
from simulator_twin.plant import SimulatedPlant
from simulator_twin.trace import Trace


class Meter:
    def __init__(self, site: Site, plant: SimulatedPlant) -> None:
        self._site, self._plant = site, plant
        self._stored_at_start_m3 = site.network.stored_m3(plant.levels_m())
        self.energy_cost = self.energy_kwh = self.peak_kw = 0.0
        self.pumped_m3 = self.used_m3 = 0.0
        self.violation_s = 0

    def add(self, stretches: list[tuple[datetime, Trace]]) -> None:
        site, network, limits = self._site, self._site.network, self._site.limits
        for start, trace in stretches:
            steps = trace.steps_s
            prices = site.tariff.prices(network, start, int(trace.times_s[-1]))
            self.energy_cost += prices.energy_costs(trace.times_s, trace.power_kw).sum()
            self.energy_kwh += steps @ trace.power_kw.sum(axis=1) / HOUR_S
            self.peak_kw = max(self.peak_kw, trace.power_kw.sum(axis=1).max())
            self.pumped_m3 += steps @ trace.pump_flows_lps.clip(0).sum(axis=1) / 1000
            self.used_m3 += (
                steps @ trace.field("delivered")[:, network.consumers].sum(axis=1) / 1000
            )
            levels, pressures = trace.levels_m, trace.pressures_m(network.consumers)
            broken = (levels < limits.low_levels_m + TANK_EDGE_M).any(axis=1)
            broken |= ((levels > limits.high_levels_m - TANK_EDGE_M) & ~limits.may_fill).any(axis=1)
            broken |= (pressures < limits.min_pressures_m - PRESSURE_SLACK_M).any(axis=1)
            broken |= (pressures > limits.max_pressure_m + PRESSURE_SLACK_M).any(axis=1)
            self.violation_s += int(steps @ broken)

    @property
    def stored_gain_m3(self) -> float:
        return self._site.network.stored_m3(self._plant.levels_m()) - self._stored_at_start_m3

    def water_worth_per_m3(self) -> float:
        return worth_per_m3(self.energy_cost, self.pumped_m3, self.used_m3 + self.stored_gain_m3)

    def cost(self, water_worth_per_m3: float) -> float:
        """Energy and peak charge, less the worth of the water that the tanks have gained."""
        peak_cost = self._site.tariff.peak_charge_per_kw * self.peak_kw
        return float(self.energy_cost + peak_cost - water_worth_per_m3 * self.stored_gain_m3)
