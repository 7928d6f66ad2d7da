"""A stand-in for the real network: it differs from the model, and its PLCs have their own minds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.engine import Engine
from simulator_twin.model import Model, file_time_s
from simulator_twin.network import HOUR_S
from simulator_twin.sensors import POSITIONS, Sensor, observe
from simulator_twin.trace import Trace

STEP_S = 300
DEMAND_MEMORY = 0.8
"""How much of an hour's departure from the pattern carries into the next."""


@dataclass(frozen=True)
class Differences:
    """How the plant departs from the model. Errors are relative standard deviations."""

    seed: int = 0
    demand_error: float = 0.05
    roughness_error: float = 0.1
    """Of each pipe's friction loss."""


@dataclass
class _Plc:
    setpoint: float | None = None
    heard: datetime | None = None
    remote: bool = False


class SimulatedPlant:
    """A pump's PLC follows its setpoint while the heartbeat runs, else the network's own rules."""

    def __init__(
        self,
        model: Model,
        start: datetime,
        zone: tzinfo,
        differences: Differences,
        fallback_s: float = 60,
    ) -> None:
        self.network, self.now = model.network, start
        self._start, self._zone, self._fallback = start, zone, timedelta(seconds=fallback_s)
        self._demand_error = differences.demand_error
        build, self._weather, self._noise = np.random.default_rng(differences.seed).spawn(3)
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
                * build.lognormal(0, differences.roughness_error)
                for pipe in pipes
            },
            demand_factors={
                node: max(build.normal(1, differences.demand_error / 2), 0) for node in consumers
            },
        )
        self._departures = [self._weather.normal(size=len(model.zones))]
        self.extra_demand = np.zeros(len(model.zones))
        """Added to each zone's relative demand, as by a burst."""
        self._engine = Engine(self.model)
        self._plcs = {pump.id: _Plc() for pump in network.pumps}
        self._rebase()
        self._engine.follow_timers(network.ruled_links)
        self._initial = self._solve().positions(network.pump_links)[0]

    def demand_scales(self, hour: int) -> Floats:
        """By zone, in an hour counted from the one in which the plant started."""
        while len(self._departures) <= hour:
            fresh = self._weather.normal(size=len(self.model.zones))
            self._departures.append(
                DEMAND_MEMORY * self._departures[-1] + math.sqrt(1 - DEMAND_MEMORY**2) * fresh
            )
        return np.maximum(1 + self._demand_error * self._departures[hour], 0) + self.extra_demand

    def write_setpoint(self, pump: str, speed: float) -> None:
        self._plcs[pump].setpoint = max(speed, 0.0)
        self._scan()

    def hear_heartbeat(self, pump: str) -> None:
        self._plcs[pump].heard = self.now
        self._scan()

    def setpoints(self) -> dict[str, float | None]:
        """Of the pumps that are following one."""
        return {pump: plc.setpoint for pump, plc in self._plcs.items() if plc.remote}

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
            trace = Trace(self.network, "demands", rows=4)
            self._engine.advance(span_s, trace)
            self._engine.solve(trace)
            stretches.append((self.now, trace))
            self.now += timedelta(seconds=span_s)
            self._rebase()
            self._scan()
        return stretches

    def read(self, sensors: Sequence[Sensor]) -> dict[str, float]:
        """What each sensor shows now, with its noise. A meter with nothing to measure shows 0."""
        exact = observe(self._solve(), sensors)[0]
        noise = self._noise.normal(size=len(sensors)) * [sensor.noise for sensor in sensors]
        quiet = [sensor.measure in POSITIONS for sensor in sensors] | (exact == 0)
        values = np.where(quiet, exact, exact + noise)
        return {sensor.name: float(value) for sensor, value in zip(sensors, values, strict=True)}

    def _solve(self) -> Trace:
        trace = Trace(self.network, "positions", rows=1)
        self._engine.solve(trace)
        return trace

    def _rebase(self) -> None:
        hour = int(self.now.timestamp()) // HOUR_S - int(self._start.timestamp()) // HOUR_S
        self._engine.begin_at(
            file_time_s(self.network, self.now, self._zone), self.demand_scales(hour)
        )

    def _scan(self) -> None:
        engine = self._engine
        for k, (pump, plc) in enumerate(zip(self.network.pumps, self._plcs.values(), strict=True)):
            alive = plc.heard is not None and self.now - plc.heard <= self._fallback
            if alive and plc.setpoint is not None:
                engine.take_over(pump.link)
                engine.set_position(pump.link, plc.setpoint)
                plc.remote = True
            elif plc.remote:
                for link in engine.interlocked(pump.link):
                    engine.rules.resume(link)
                if pump.link not in self.network.ruled_links:
                    engine.set_position(pump.link, self._initial[k])
                engine.follow_timers([pump.link])
                plc.remote, plc.setpoint = False, None
