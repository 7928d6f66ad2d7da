"""The service's picture of the network now: the twin's estimate, and whether to act on it."""

from __future__ import annotations

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from ops_service.live.records.journal import Journal
from ops_service.live.safety_gate.setpoint_ranges import as_setpoint
from ops_service.live.sensing.operating_accounts import OperatingAccounts
from ops_service.live.sensing.pump_runs import Runs
from ops_service.live.sensing.supply import Supply
from ops_service.live.sensing.telemetry import Telemetry
from ops_service.live.timekeeper import Timekeeper
from ops_service.planning.devices import Device, LeftOut
from ops_service.planning.pumps.problem import PumpRules
from ops_service.site.site import Site
from ops_service.site.twin_setup import make_learner, make_twin
from ops_service.store.records import Point
from simulator_twin.arrays import Floats
from simulator_twin.demand.zone_forecast import MEMORY_HOURS
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.playback import Readings
from simulator_twin.estimation.tracker import Switch
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.elements import FULLY_OPEN
from simulator_twin.network.model import file_time_s
from simulator_twin.network.toolkit import SolverError

ERROR_WEIGHT, LARGEST_ERROR_M = 0.2, 5.0
"""The weight of the newest residual in a gauge's running error, and the most that it counts."""


class LiveState:
    def __init__(self, site: Site, time: Timekeeper, journal: Journal) -> None:
        self._site, self._clock, self._journal = site, time.now, journal
        clock = time.now
        self.runs = Runs(journal.store, site.zone, clock(), time.step_at_start)
        self.telemetry = Telemetry(site, time, journal, self.runs)
        self.left_out: dict[Device, LeftOut] = {}
        """The devices that no plan may count on. Dispatch keeps it up to date."""
        self._shifted = self._twin_shifted = timedelta(0)
        """The clock's steps. The twin hears of them between its updates."""
        gauges = (sensor.name for sensor in site.twin_sensors if sensor.measure == "level")
        self._levels = [name for name in gauges if name in self.telemetry.values]
        self._gauges = [
            [name for name in self._levels if site.tags[name].keys.element == tank.id]
            for tank in site.network.tanks
        ]
        self._uncertain: set[int] = set()
        """The places of the tanks whose levels were last found too uncertain."""
        self.supply = Supply(site, clock, journal, self.telemetry)
        self.accounts = OperatingAccounts(
            site, journal, self.telemetry, clock(), time.step_at_start
        )
        self.twin = make_twin(site)
        self.learner = make_learner(site, self.twin)
        self.site = site
        """With the model that the twin has now. It changes only while `turn` is held."""
        self.model_version: int | None = None
        self._file_patterns = Engine(site.model).zones
        self.on_readings: list[Callable[[Estimate, Readings, Sequence[Switch]], None]] = []
        """Each is also given what the twin was given."""
        self._pressure_errors: dict[str, float] = {}
        self.on_estimate: list[Callable[[Estimate], None]] = []
        self.estimate: Estimate | None = None
        self._failure: str | None = None
        self.turn = asyncio.Lock()
        """Held while the twin is being updated, on another thread."""

    def recall_demands(self) -> None:
        """Gives the twin the hours that are on record. It must have its learned model by now."""
        zones, store, now = self._site.model.zones, self._journal.store, self._clock()
        since = now - timedelta(hours=MEMORY_HOURS)
        hours: dict[datetime, Floats] = defaultdict(lambda: np.full(len(zones), np.nan))
        for z, zone in enumerate(zones):
            for point in store.points("estimate", f"zone/{zone}/hourly_lps", since, now):
                hours[point.at][z] = point.value
        for hour in sorted(hours):
            self.twin.learn(hour, hours[hour])

    def learned_shares(self, at: datetime) -> Floats:
        """By zone: the twin's pattern at a moment, relative to the site file's."""
        at_s = file_time_s(self._site.network, at, self._site.zone)
        own = self._file_patterns.unscaled_lps(at_s) if self._file_patterns else np.zeros(0)
        learned = self.twin.estimator.patterns_lps(at_s)
        return np.where((own > 0) & (learned > 0), learned / np.maximum(own, 1e-9), 1)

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
            self.telemetry.follow_stale_links()
            shifted = self._shifted
            readings, now = self.telemetry.fresh(), self._clock().replace(microsecond=0)
            if not readings and self.estimate is None:
                return
            self.twin.shift(shifted - self._twin_shifted)
            self._twin_shifted = shifted
            self.twin.estimator.set_hydrants(self.telemetry.hydrants_lps())
            switches = self.telemetry.links.drain_switches()
            try:
                estimate = await asyncio.to_thread(self.twin.update, now, readings, switches)
            except (SolverError, np.linalg.LinAlgError) as error:
                self._failure = f"the twin cannot follow the readings: {error}"
                return
            estimate = replace(estimate, at=estimate.at + self._shifted - shifted)
            self.estimate, self._failure = estimate, None
            self._record(estimate)
            if self._site.keys.rotation:
                self.supply.note(estimate)
            self.accounts.note(estimate)
            for call in self.on_estimate:
                call(estimate)
            for each in self.on_readings if shifted == self._shifted else ():
                each(estimate, readings, switches)

    def shift(self, step: timedelta) -> None:
        self._shifted += step
        self.telemetry.shift(step)
        self.accounts.shift(step)
        self.estimate = self.estimate and replace(self.estimate, at=self.estimate.at + step)

    def data_problem(self) -> str | None:
        """Why the network as a whole is not known well enough to plan on, or to follow a plan."""
        site, telemetry, estimate = self._site, self.telemetry, self.estimate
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
        return None

    def level_problem(self, pump: str) -> str | None:
        """Why the tanks that the pump fills are not known well enough to steer it by."""
        site, estimate = self._site, self.estimate
        places = site.tanks_fed.get(pump, ())
        gauges = [name for k in places for name in self._gauges[k]]
        if gauges and all(map(self._gauge_problem, gauges)):
            return f"tag {gauges[0]}: {self._gauge_problem(gauges[0])}"
        if estimate is None:
            return None
        for k in places:
            tank, why = site.network.tanks[k], "it has no level tag"
            widest_m = max(site.keys.twin.max_level_spread_share * tank.range_m, 0.05)
            # Once lost, it must be well within bounds again, or control would come and go.
            is_lost = k in self._uncertain and not estimate.levels_measured[k]
            self._uncertain.discard(k)
            if estimate.level_spreads_m[k] > widest_m * (0.5 if is_lost else 1):
                self._uncertain.add(k)
                for name in self._gauges[k][:1]:
                    cause = estimate.suspects.get(name) or self.telemetry.problem(name)
                    why = f"tag {name}: {cause or 'its readings are not yet trusted'}"
                return f"the level of tank {tank.id} is too uncertain to dispatch on; {why}"
        return None

    def _gauge_problem(self, name: str) -> str | None:
        """The twin cannot stand in for a frozen level: it would not see an unforeseen draw."""
        doubt = self.estimate.suspects.get(name, "") if self.estimate else ""
        return self.telemetry.problem(name) or (doubt if doubt.startswith("frozen") else None)

    def measured_level(self, place: int) -> tuple[float, bool] | None:
        """A tank's fresh reading, and whether the twin believes its sensor."""
        suspects = self.estimate.suspects if self.estimate else {}
        values = ((self.telemetry.value(name), name) for name in self._gauges[place])
        found = [(value, name not in suspects) for value, name in values if value is not None]
        return min(found, key=lambda each: (not each[1], each[0]), default=None)

    def pump_rules(self, pump: str, now: datetime) -> PumpRules:
        """Also of a valve that is scheduled with the pumps."""
        valve = self._site.valve_rules.get(pump)
        return replace(
            valve or self._site.pump_rules[pump],
            running=bool(self.value(Device("valve" if valve else "pump", pump))),
            hours_run=self.accounts.hours_run(pump),
            unchanged_for_s=math.floor(self.runs.unchanged_for_s(pump, now)),
            starts_made=self.runs.starts_today(pump, now),
        )

    def value(self, device: Device) -> float | None:
        """As read back or, failing that, as the twin has it."""
        site, shown = self._site, self.telemetry.shown(device)
        tag = site.wiring.feedback(device)
        is_status = tag is not None and tag.measure == "status"
        if shown and is_status and device.kind == "pump":
            return self.telemetry.links.when_on.get(device.id) or shown
        if shown is not None and not (shown and is_status and device.kind == "valve"):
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

    def feedback_problem(self, device: Device) -> str | None:
        tag = self._site.wiring.feedback(device)
        problem = tag and self.telemetry.problem(tag.name)
        return f"tag {tag.name}: {problem}" if tag and problem else None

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
        for hour, demands in self.twin.take_learned_hours():
            for zone, demand in zip(zones, demands, strict=True):
                journal.note(
                    Point("estimate", f"zone/{zone}/hourly_lps", hour, demand), is_exact=True
                )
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
                "twin_accuracy": estimate.accuracy,
            }
        )
