"""A stand-in for the real network. It differs from the model, and has PLCs with local rules."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.estimation.sensors import POSITIONS, Sensor, observe
from simulator_twin.hydraulics.emitters import junction_ends
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Detail, Trace
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Mains, Model, PipeLeak, file_time_s
from simulator_twin.plant.quality_instruments import instrument_reading

# Chosen by judgement, as are the defaults of `PlantMismatch`.
STEP_S, QUALITY_STEP_S = 300, 60
"""The longest hydraulic step, which is also the longest time between scans of the PLCs, and the
water-quality step.
"""
DEMAND_MEMORY = 0.8
"""The share of an hour's departure from the pattern that carries into the next."""


@dataclass(frozen=True)
class PlantMismatch:
    """How the plant departs from the model. Errors are relative standard deviations."""

    seed: int = 0
    demand_error: float = 0.05
    roughness_error: float = 0.1
    """Of each pipe's friction loss."""


@dataclass
class Plc:
    """The PLC logic of docs/how-to/commissioning.md.

    When the heartbeat lapses it keeps its setpoint, but stops following it.
    """

    setpoint: float | None = None
    heard: datetime | None = None
    """When the heartbeat last changed."""
    count: float | None = None
    """The heartbeat's last value."""
    latched: bool = False
    hand: float | None = None
    """Where a trip or the hand switch keeps it, whatever it is told."""
    by_hand: float | None = None
    """Where a crew has left it. A valve that they have shut stays shut."""
    remote: bool = False
    was_overridden: bool = False

    def position(self, now: datetime, timeout: timedelta) -> float | None:
        """The position that it imposes, or None to leave the link to the file's own rules."""
        alive = self.heard is not None and now - self.heard <= timeout
        self.remote = alive and self.setpoint is not None and self.hand is None
        if self.hand is not None:
            return self.hand
        if self.latched or self.by_hand == 0:
            return 0.0
        return self.setpoint if self.remote else self.by_hand

    def hear(self, count: float, now: datetime) -> None:
        """Only a heartbeat that has changed restarts the timer."""
        if count != self.count:
            self.count, self.heard = count, now


class SimulatedPlant:
    def __init__(
        self,
        model: Model,
        start: datetime,
        zone: tzinfo,
        differences: PlantMismatch,
        fallback_s: float = 60,
        valves: Sequence[str] = (),
    ) -> None:
        """`valves` have PLCs too, beside the pumps and the model's shut-off valves."""
        self.network, self.now = model.network, start
        self._start, self._zone, self._fallback = start, zone, timedelta(seconds=fallback_s)
        self._demand_error = differences.demand_error
        model_rng, self._demand_rng, self._noise_rng = np.random.default_rng(
            differences.seed
        ).spawn(3)
        network = self.network
        pipes = [
            name
            for name, kind in zip(network.link_ids, network.link_kinds, strict=True)
            if kind == "pipe"
        ]
        consumers = [network.node_ids[node] for node in network.consumers]
        self.model = replace(
            model,
            step_s=min(model.step_s or STEP_S, STEP_S),
            resistance_factors={
                pipe: model.resistance_factors.get(pipe, 1)
                * model_rng.lognormal(0, differences.roughness_error)
                for pipe in pipes
            },
            demand_factors={
                node: model.demand_factors.get(node, 1)
                * max(model_rng.normal(1, differences.demand_error / 2), 0)
                for node in consumers
            },
        )
        self._departures = [self._demand_rng.normal(size=len(model.zones))]
        self.extra_demand = np.zeros(len(model.zones))
        """Added to each zone's relative demand, as by a heat wave."""
        self._engine = Engine(self.model)
        links = [*(pump.id for pump in network.pumps), *model.shut_off_valves, *valves]
        self._plcs = {name: Plc() for name in links}
        self._hydrants = {name: Plc() for name in model.hydrants}
        self._sync_engine()
        self._engine.follow_timers(network.ruled_links)
        self._initial = self._solve().named_positions([network.links[name] for name in links], 0)

    def demand_scales(self, hour: int) -> Floats:
        """By zone, in an hour counted from the one in which the plant started."""
        while len(self._departures) <= hour:
            fresh = self._demand_rng.normal(size=len(self.model.zones))
            self._departures.append(
                DEMAND_MEMORY * self._departures[-1] + math.sqrt(1 - DEMAND_MEMORY**2) * fresh
            )
        return np.maximum(1 + self._demand_error * self._departures[hour], 0) + self.extra_demand

    @contextlib.contextmanager
    def plc(self, name: str, of_hydrant: bool = False) -> Iterator[Plc]:
        """The controller of a link or a hydrant. What is done to it takes effect afterwards."""
        yield (self._hydrants if of_hydrant else self._plcs)[name]
        self._scan()

    def is_in_hand(self, link: str) -> bool:
        return self._plcs[link].hand is not None

    def setpoints(self) -> dict[str, float | None]:
        """Of the links that are following one."""
        return {name: plc.setpoint for name, plc in self._plcs.items() if plc.remote}

    def positions(self) -> dict[str, float]:
        """Of the pumps and the operated valves."""
        return self._engine.positions([self.network.links[name] for name in self._plcs])

    def hydrants_lps(self) -> dict[str, float]:
        return dict(self._engine.supply_state.hydrants_lps) if self._engine.supply_state else {}

    @property
    def mains(self) -> Mains:
        return self._engine.mains

    def burst(self, pipe: str, flow_lps: float) -> None:
        """It loses that at the present pressure, which then falls. A flow of 0 mends it."""
        pressures_m = self._solve().pressures_m(np.array(junction_ends(self.network, pipe), int))
        leak = PipeLeak(pipe, flow_lps, float(pressures_m.max(initial=1)))
        others = tuple(each for each in self.mains.leaks if each.pipe != pipe)
        self._engine.set_mains(replace(self.mains, leaks=others + (leak,) * (flow_lps > 0)))

    def shut_off(self, links: Sequence[str]) -> None:
        """As crews do for a repair. Any others that they had shut are opened again."""
        self._engine.set_mains(replace(self.mains, shut=tuple(links)))

    def contaminate(self, node: str, g_per_s: float) -> None:
        """From now on; 0 ends it."""
        if not self._engine.quality.is_running:
            self._engine.quality.start_contaminant(QUALITY_STEP_S)
        self._engine.quality.inject(self.network.nodes[node], g_per_s)

    def probe(self, instruments: Sequence[tuple[str, str]]) -> list[float]:
        """What each quality instrument, given as its measure and node, reads now."""
        mg_per_l = self.contaminant_mg_per_l() if instruments else np.zeros(0)
        return [
            instrument_reading(
                measure, node, mg_per_l[self.network.nodes[node]], self.now, self._noise_rng
            )
            for measure, node in instruments
        ]

    def contaminant_mg_per_l(self) -> Floats:
        """By node."""
        if not self._engine.quality.is_running:
            return np.zeros(len(self.network.node_ids))
        trace = Trace(self.network, "quality", rows=1)
        self._engine.solve(trace)
        return np.asarray(trace.field("quality")[0])

    def levels_m(self) -> Floats:
        return np.array(self._engine.levels_m())

    def set_level(self, tank: str, level_m: float) -> None:
        names = [each.id for each in self.network.tanks]
        levels = self._engine.levels_m()
        levels[names.index(tank)] = level_m
        self._engine.jump(0, levels)

    def advance(self, until: datetime) -> list[tuple[datetime, Trace]]:
        """The stretches passed through, each with its start. A stretch ends with its last state."""
        stretches = []
        while (left_s := int((until - self.now).total_seconds())) > 0:
            span_s = min(left_s, STEP_S - int(self.now.timestamp()) % STEP_S)
            details: list[Detail] = ["quality"] if self._engine.quality.is_running else []
            trace = Trace(self.network, "demands", *details, rows=4)
            self._engine.advance(span_s, trace)
            self._engine.solve(trace)
            stretches.append((self.now, trace))
            self.now += timedelta(seconds=span_s)
            self._sync_engine()
            self._scan()
        return stretches

    def read(self, sensors: Sequence[Sensor]) -> dict[str, float]:
        """What each sensor shows now, with its noise. A meter with nothing to measure shows 0."""
        exact = observe(self._solve(), sensors)[0]
        noise = self._noise_rng.normal(size=len(sensors)) * [sensor.noise for sensor in sensors]
        quiet = [sensor.measure in POSITIONS for sensor in sensors] | (exact == 0)
        values = np.where(quiet, exact, exact + noise)
        return {sensor.name: float(value) for sensor, value in zip(sensors, values, strict=True)}

    def _solve(self) -> Trace:
        trace = Trace(self.network, "positions", rows=1)
        self._engine.solve(trace)
        return trace

    def _sync_engine(self) -> None:
        """Gives the engine the file time and the demands that belong to `now`."""
        hour = int(self.now.timestamp()) // HOUR_S - int(self._start.timestamp()) // HOUR_S
        self._engine.begin_at(
            file_time_s(self.network, self.now, self._zone), self.demand_scales(hour)
        )

    def _scan(self) -> None:
        engine, network = self._engine, self.network
        for name, plc in self._plcs.items():
            link, position = network.links[name], plc.position(self.now, self._fallback)
            if position is not None:
                engine.take_over(link)
                engine.set_position(link, position)
            elif plc.was_overridden:
                engine.hand_back(link)
                if link not in network.ruled_links or network.link_kinds[link] != "pump":
                    engine.set_position(link, self._initial[name])
                engine.follow_timers([link])
            plc.was_overridden = position is not None
        if engine.supply_state is not None:
            flows = {
                name: plc.position(self.now, self._fallback) for name, plc in self._hydrants.items()
            }
            engine.supply_state.set_hydrants({name: flow or 0.0 for name, flow in flows.items()})
