"""The simulated plant's own account of what it cost and how it served, whatever the plans said."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from datetime import date, datetime, timedelta

import numpy as np

from ops_service.planning.costs.stored_water import RunCosts
from ops_service.planning.limits import DRY_M, MIN_PUMP_FLOW_LPS, TANK_EDGE_M
from ops_service.planning.margins import PRESSURE_SLACK_M
from ops_service.planning.supply_timetable import DatedOutage
from ops_service.site.problems.operating import operating_limits, start_costs
from ops_service.site.site import Site
from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.plant.simulated_plant import SimulatedPlant


class SupplyMeter:
    """Who had water in a rotation, going by each consumer's pressure and not by valve orders."""

    def __init__(self, site: Site) -> None:
        self._site, count = site, len(site.network.consumers)
        self.days_m3: dict[date, Floats] = defaultdict(lambda: np.zeros(3))
        """Delivered, leaked and wanted."""
        self._had_m3, self._wanted_m3 = np.zeros((2, count))
        self._dry_for_s, self._longest_s, self._dry_s = np.zeros((3, count))
        self.switches: dict[str, list[datetime]] = {zone: [] for zone in site.model.supply_zones}
        """By zone: when it went dry, then when it had water again, and so on."""

    def add(self, start: datetime, trace: Trace) -> None:
        steps, had, wanted = trace.steps_s, trace.delivered_lps, trace.wanted_lps
        rates = np.column_stack([had.sum(axis=1), trace.leakage_lps, wanted.sum(axis=1)])
        self.days_m3[start.astimezone(self._site.zone).date()] += steps @ rates / 1000
        self._had_m3 += steps @ had / 1000
        self._wanted_m3 += steps @ wanted / 1000
        are_dry = trace.pressures_m(trace.network.consumers) <= DRY_M
        for at_s, step_s, dry in zip(trace.times_s.tolist(), steps[:-1], are_dry, strict=False):
            wet = np.bincount(self._site.model.supply_zone_of, ~dry, len(self.switches))
            for own, count in zip(self.switches.values(), wet, strict=False):
                if (count == 0) != len(own) % 2:
                    own.append(start + timedelta(seconds=at_s))
            self._dry_for_s = (self._dry_for_s + step_s) * dry
            self._longest_s = np.maximum(self._longest_s, self._dry_for_s)
            self._dry_s += step_s * dry

    def largest_shift_s(
        self, announced: Iterable[DatedOutage], span: tuple[datetime, datetime]
    ) -> float:
        """Between an announced start or end and the nearest real one, or the reverse, in a span."""
        told: dict[tuple[str, int], list[datetime]] = defaultdict(list)
        for each in announced:
            told[each.zone, 0].append(each.start)
            told[each.zone, 1].append(each.end)
        pairs = [(told[zone, k], own[k::2]) for zone, own in self.switches.items() for k in (0, 1)]
        shifts = (
            min((abs(at - other) for other in others), default=span[1] - span[0])
            for these, others in (*pairs, *(pair[::-1] for pair in pairs))
            for at in these
            if span[0] < at < span[1]
        )
        return max(shifts, default=timedelta(0)).total_seconds()

    def summary(self) -> dict[str, object]:
        network, keys = self._site.network, self._site.keys.rotation
        priority = np.isin(
            network.consumers, [network.nodes[n] for n in keys.priority] if keys else []
        )
        return {
            "supplied_m3_by_day": [round(had + lost, 1) for had, lost, _ in self.days_m3.values()],
            "supplied_share_by_day": [
                round(had / wanted, 4) for had, _, wanted in self.days_m3.values()
            ],
            "lowest_share": round(((self._had_m3 + 1e-9) / (self._wanted_m3 + 1e-9)).min(), 4),
            "longest_outage_minutes": round(self._longest_s.max() / 60, 1),
            "priority_dry_minutes": round(self._dry_s[priority].sum() / 60, 1),
        }


class Meter:
    def __init__(self, site: Site, plant: SimulatedPlant) -> None:
        self._site, self._plant = site, plant
        self._stored_at_start_m3 = site.network.stored_m3(plant.levels_m())
        self.energy_cost = self.energy_kwh = self.peak_kw = 0.0
        self.pumped_m3 = self.used_m3 = self.leaked_m3 = 0.0
        self._operating = operating_limits(site, plant.now, 0)
        self.drawn_m3 = np.zeros(len(self._operating.sources))
        """By source."""
        self._running: Flags | None = None
        self._starts = np.zeros(len(site.network.pumps))
        self.consumed_kg = 0.0
        """Of a contaminant."""
        self.supply = SupplyMeter(site)
        self.violation_s = 0

    def add(self, stretches: list[tuple[datetime, Trace]]) -> None:
        site, network, limits = self._site, self._site.network, self._site.limits
        for start, trace in stretches:
            steps = trace.steps_s
            prices = site.tariff.prices(network, start, int(trace.times_s[-1]))
            self.energy_cost += prices.energy_costs(trace.times_s, trace.power_kw).sum()
            self.energy_kwh += trace.energy_kwh
            self.peak_kw = max(self.peak_kw, trace.power_kw.sum(axis=1).max())
            self.pumped_m3 += trace.pumped_m3
            self.used_m3 += trace.delivered_m3
            self.leaked_m3 += float(steps @ trace.leakage_lps) / 1000
            self.drawn_m3 += steps @ self._operating.flows_in(trace)[:, : len(self.drawn_m3)] / 1000
            for running in trace.pump_flows_lps[steps > 0] > MIN_PUMP_FLOW_LPS:
                self._starts += running & ~(running if self._running is None else self._running)
                self._running = running
            if trace.holds("quality"):
                mg_per_l = trace.field("quality")[:, network.consumers]
                self.consumed_kg += (
                    float(steps @ (mg_per_l * trace.delivered_lps).sum(axis=1)) / 1e6
                )
            if site.keys.rotation:
                self.supply.add(start, trace)
            levels, pressures = trace.levels_m, trace.pressures_m(network.consumers)
            room = np.minimum(pressures - limits.min_pressures_m, limits.max_pressure_m - pressures)
            broken = limits.near_low(levels, TANK_EDGE_M).any(axis=1)
            broken |= ((levels > limits.high_levels_m - TANK_EDGE_M) & ~limits.may_fill).any(axis=1)
            broken |= (trace.while_supplied(room) < -PRESSURE_SLACK_M).any(axis=1)
            self.violation_s += int(steps @ broken)

    @property
    def stored_gain_m3(self) -> float:
        return self._site.network.stored_m3(self._plant.levels_m()) - self._stored_at_start_m3

    def costs(self) -> RunCosts:
        site, per_start = self._site, start_costs(self._site)
        starts = zip(site.network.pumps, self._starts, strict=True)
        return RunCosts(
            float(self.energy_cost),
            self.energy_kwh,
            self.pumped_m3,
            self.used_m3 + self.stored_gain_m3,
            float(self.drawn_m3 @ self._operating.costs_per_m3[: len(self.drawn_m3)]),
            float(
                site.tariff.peak_charge_per_kw * self.peak_kw
                + sum(per_start.get(pump.id, 0.0) * count for pump, count in starts)
            ),
        )
