"""The service's picture of the network now: the twin's estimate, and whether to act on it."""

from __future__ import annotations

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from ops_service.live.clock import Clock
from ops_service.live.control.setpoint_ranges import as_setpoint
from ops_service.live.records.journal import Journal
from ops_service.live.sensing.pump_runs import Runs
from ops_service.live.sensing.supply import Supply
from ops_service.live.sensing.telemetry import Telemetry
from ops_service.planning.devices import Device
from ops_service.planning.pumps.problem import PumpRules
from ops_service.site.site import Site
from ops_service.site.twins import make_twin
from ops_service.store.records import Point
from simulator_twin.arrays import Floats
from simulator_twin.estimate import Estimate
from simulator_twin.network import FULLY_OPEN
from simulator_twin.outlook import MEMORY_HOURS
from simulator_twin.toolkit import SolverError

ERROR_WEIGHT, LARGEST_ERROR_M = 0.2, 5.0


class LiveState:
    def __init__(self, site: Site, clock: Clock, journal: Journal) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self.runs = Runs(journal.store, site.zone, clock())
        self.telemetry = Telemetry(site, clock, journal, self.runs)
        gauges = (sensor.name for sensor in site.twin_sensors if sensor.measure == "level")
        self._levels = [name for name in gauges if name in self.telemetry.values]
        self.supply = Supply(site, clock, journal, self.telemetry)
        self.twin = make_twin(site)
        self._pressure_errors: dict[str, float] = {}
        self.on_estimate: list[Callable[[Estimate], None]] = []
        since = clock() - timedelta(hours=MEMORY_HOURS)
        hours: dict[datetime, Floats] = defaultdict(lambda: np.full(len(site.model.zones), np.nan))
        for z, zone in enumerate(site.model.zones):
            for point in journal.store.points(
                "estimate", f"zone/{zone}/hourly_lps", since, clock()
            ):
                hours[point.at][z] = point.value
        for hour in sorted(hours):
            self.twin.learn(hour, hours[hour])
        self.estimate: Estimate | None = None
        self._failure: str | None = None
        self.turn = asyncio.Lock()
        """Held while the twin is being updated, on another thread."""

    def is_due(self) -> bool:
        if self.estimate is None or not self.estimate.levels_measured.all():
            every_s = min(self._site.keys.twin.every_seconds, 5)
        else:
            every_s = self._site.keys.twin.every_seconds
        return (
            self.estimate is None
            or not 0 <= (self._clock() - self.estimate.at).total_seconds() < every_s
        )

    async def refresh(self) -> None:
        async with self.turn:
            readings, now = self.telemetry.fresh(), self._clock().replace(microsecond=0)
            if not readings and self.estimate is None:
                return
            self.twin.estimator.set_hydrants(self.telemetry.hydrants_lps())
            try:
                estimate = await asyncio.to_thread(
                    self.twin.update, now, readings, self.telemetry.drain_switches()
                )
            except (SolverError, np.linalg.LinAlgError) as error:
                self._failure = f"the twin cannot follow the readings: {error}"
                return
            self.estimate, self._failure = estimate, None
            self._record(estimate)
            if self._site.keys.rotation:
                self.supply.note(estimate)
            for call in self.on_estimate:
                call(estimate)

    def data_problem(self) -> str | None:
        """Why the present state is not known well enough to plan or dispatch on."""
        site, telemetry, estimate = self._site, self.telemetry, self.estimate
        feedback = (site.wiring.feedback(Device("pump", pump)) for pump in site.pump_rules)
        for name in (tag.name for tag in feedback if tag and tag.keys.connector):
            if problem := telemetry.problem(name):
                return f"tag {name}: {problem}"
        levels = self._levels
        if levels and all(map(telemetry.problem, levels)):
            return f"no tank level is fresh; tag {levels[0]}: {telemetry.problem(levels[0])}"
        if self._failure or estimate is None:
            return self._failure or "there are no readings yet"
        if (
            abs((self._clock() - estimate.at).total_seconds())
            > 2 * site.keys.twin.every_seconds + 60
        ):
            return "the twin's estimate is out of date"
        for tank, spread in zip(site.network.tanks, estimate.level_spreads_m, strict=True):
            if spread > max(site.keys.twin.max_level_spread_share * tank.range_m, 0.05):
                tag = site.tag_for("level", tank.id)
                why = "it has no level tag"
                if tag is not None:
                    cause = estimate.suspects.get(tag.name) or telemetry.problem(tag.name)
                    why = f"tag {tag.name}: {cause or 'its readings are not yet trusted'}"
                return f"the level of tank {tank.id} is too uncertain to dispatch on; {why}"
        return None

    def pump_rules(self, pump: str, now: datetime) -> PumpRules:
        return replace(
            self._site.pump_rules[pump],
            running=bool(self.value(Device("pump", pump))),
            unchanged_for_s=math.floor(self.runs.unchanged_for_s(pump, now)),
            starts_made=self.runs.starts_today(pump, now),
        )

    def value(self, device: Device) -> float | None:
        """As read back or, failing that, as the twin has it."""
        site, shown = self._site, self.telemetry.shown(device)
        tag = site.wiring.feedback(device)
        if shown is not None and not (
            shown and device.kind == "valve" and tag and tag.measure == "status"
        ):
            return shown
        if device.kind in ("hydrant", "isolation"):
            return self.telemetry.by_hand.get(device, 0.0)
        if self.estimate is None:
            return None
        if device.kind == "pump":
            return self.estimate.positions[device.id]
        if shown is None and device in self.telemetry.by_hand:
            return self.telemetry.by_hand[device]
        first = float(site.network.initial_positions[site.network.links[device.id]])
        position = self.estimate.positions.get(device.id, first)
        return as_setpoint(site, device.id, position or (FULLY_OPEN if shown else 0.0))

    def problem_for(self, device: Device) -> str | None:
        """Why this device cannot be dispatched on what is known."""
        tag = self._site.wiring.feedback(device)
        own = tag and self.telemetry.problem(tag.name)
        return self.data_problem() or (f"tag {tag.name}: {own}" if tag and own else None)

    def pressure_shortfalls_m(self) -> Floats:
        """By consumer: how far the sensors of its zone have been reading below the twin."""
        site, network = self._site, self._site.network
        below = np.zeros(len(network.node_ids))
        for nodes in site.model.zones.values():
            errors = (
                e
                for tag, e in self._pressure_errors.items()
                if site.tags[tag].keys.element in nodes
            )
            below[[network.nodes[node] for node in nodes]] = -min(errors, default=0)
        return np.clip(below[network.consumers], 0, LARGEST_ERROR_M)

    def unavailable(self, pump: str) -> str | None:
        if self._site.pump_keys(pump).out_of_service:
            return f"pump {pump} is out of service"
        tag = self._site.tag_for("available", pump)
        if tag and tag.name in self.telemetry.values and not self.telemetry.value(tag.name):
            return f"tag {tag.name} does not show pump {pump} as available"
        return None

    def _record(self, estimate: Estimate) -> None:
        journal, site, at = self._journal, self._site, estimate.at
        for k, tank in enumerate(site.network.tanks):
            level, spread = estimate.levels_m[k], estimate.level_spreads_m[k]
            journal.note(Point("estimate", f"tank/{tank.id}/level_m", at, level, spread))
        zones = list(site.model.zones)
        for zone, demand, spread in zip(
            zones, estimate.demands_lps, estimate.demand_spreads_lps, strict=True
        ):
            journal.note(Point("estimate", f"zone/{zone}/demand_lps", at, demand, spread))
        for hour, demands in self.twin.drain_hours():
            for zone, demand in zip(zones, demands, strict=True):
                journal.note(Point("estimate", f"zone/{zone}/hourly_lps", hour, demand))
        for name, residual in estimate.residuals.items():
            journal.note(Point("residual", name, at, residual))
            if site.tags[name].measure == "pressure" and name not in estimate.suspects:
                before = self._pressure_errors.get(name, 0.0)
                self._pressure_errors[name] = before + ERROR_WEIGHT * (residual - before)
        lowest = estimate.pressures_m[site.network.consumers[estimate.supplied]]
        journal.figures(
            {
                "power_kw": estimate.power_kw.sum(),
                "lowest_pressure_m": lowest.min() if lowest.size else None,
                "leakage_lps": estimate.leakage_lps,
                "twin_accuracy": estimate.accuracy,
            }
        )
