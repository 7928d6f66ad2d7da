"""What a network file says about how its pumps are run, and where its tanks can end a day."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ops_service.planning.hourly_simulation import bounded_run
from ops_service.planning.limits import MIN_PUMP_FLOW_LPS
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import DAY_S, Network
from simulator_twin.network.graph.topology import find_bypasses, find_stations, idle_tanks
from simulator_twin.network.model import Action, Model
from simulator_twin.network.running_positions import running_positions
from simulator_twin.network.toolkit import SolverError

STEP_S = 900
FASTEST = 2.0
FAR_FROM_SUPPLIED_M = -50
"""A pressure below this is no figure to set a floor by."""
# Both were chosen by judgement.
END_SLACK_SHARE, LEAST_END_SLACK_M = 0.1, 0.1
"""An end level is proposed this far below where a tank was seen to end: of its range, at least."""


@dataclass(frozen=True, eq=False)
class Pumping:
    network: Network

    @cached_property
    def model(self) -> Model:
        """As the proposed site has it."""
        network = self.network
        step_s = STEP_S if network.tanks and network.times.step_s > STEP_S else None
        return Model(network, step_s=step_s, bypasses=find_bypasses(network))

    @cached_property
    def own_day(self) -> Trace:
        return Engine(self.model).run([], DAY_S)

    @cached_property
    def full_day(self) -> Trace | None:
        """With every pump in service at its highest speed. None unless it balances."""
        speeds = {pump.id: self.speeds.get(pump.id, (1, 1))[1] for pump in self.network.pumps}
        actions = [
            Action(0, "pump_speed", p, s * (p not in self.standby)) for p, s in speeds.items()
        ]
        engine = Engine(self.model)
        engine.max_unsolved = 0
        with contextlib.suppress(SolverError):
            return bounded_run(engine, actions, DAY_S)
        return None

    @cached_property
    def speeds(self) -> dict[str, tuple[float, float]]:
        """By pump that the file runs at another speed than 1: the slowest and the fastest."""
        told = running_positions(self.network)
        found = {
            pump.id: np.clip(told.get(pump.id, [1.0]), 0.001, FASTEST)
            for pump in self.network.pumps
        }
        ranges = {pump: (float(each.min()), float(each.max())) for pump, each in found.items()}
        return {pump: each for pump, each in ranges.items() if each != (1, 1)}

    @cached_property
    def standby(self) -> list[str]:
        """The pumps that the file never starts, beside one that it does.

        Where it starts none of a station, it has more likely left them all to a scheduler.
        """
        network, told = self.network, running_positions(self.network)
        stations = find_stations(network, (pump.id for pump in network.pumps))
        if any(pump.id in told for pump in network.pumps) and not self._runs_short:
            stations = [[pump.id for pump in network.pumps]]
        worked = (station for station in stations if any(pump in told for pump in station))
        return [pump for station in worked for pump in station if pump not in told]

    @property
    def _runs_short(self) -> bool:
        """Whether the own rules empty a tank, or leave a consumer dry."""
        day = self.own_day
        emptied = day.tanks_emptied() & ~idle_tanks(self.network)
        return bool(emptied.any() or (day.pressures_m(self.network.consumers) < 0).any())

    @property
    def step_minutes(self) -> int:
        """Of a schedule. A pump with no tank behind it must switch when the demand does."""
        times, running = self.network.times, self.own_day.pump_flows_lps > MIN_PUMP_FLOW_LPS
        if self.network.ruled_links and set(self.network.ruled_links) >= set(
            self.network.pump_links
        ):
            return STEP_S // 60
        step_s = math.gcd(STEP_S, times.pattern_step_s, times.pattern_start_s)
        comes_and_goes = (running.any(axis=0) & ~running.all(axis=0)).any()
        return max(step_s // 60, 5) if comes_and_goes else STEP_S // 60

    @cached_property
    def lowest_pressures_m(self) -> Floats:
        """By consumer, under the own rules; or, where they leave it dry, with every pump on."""
        consumers = self.network.consumers
        lowest = self.own_day.pressures_m(consumers).min(axis=0)
        is_dry = lowest < (FAR_FROM_SUPPLIED_M if self.witness is self.own_day else 0)
        if is_dry.any() and self.full_day:
            at_best = self.full_day.pressures_m(consumers).min(axis=0)
            if self.witness is self.own_day:  # a floor far below 0 would hide a dry consumer
                is_dry &= at_best >= 0
            lowest = np.where(is_dry, np.maximum(lowest, at_best), lowest)
        return np.asarray(lowest)

    @cached_property
    def witness(self) -> Trace:
        """A day that shows what the network can do, for the limits to be proposed from.

        It is that of the own rules, unless running every pump is safer, or fills the tanks with
        no overflow and no pump stalled.
        """
        own, full = self.own_day, self.full_day
        if full is None or self._empty_s(full) > self._empty_s(own):
            return own
        if self._empty_s(full) < self._empty_s(own):
            return full
        overflows = full.tanks_filled().any() and not own.tanks_filled().any()
        in_service = [pump.id not in self.standby for pump in self.network.pumps]
        stalls = (full.pump_flows_lps[:, in_service] < MIN_PUMP_FLOW_LPS).any()
        return own if overflows or stalls else full

    def lower_end_levels_m(self) -> dict[str, float]:
        """By tank that was not seen to get back to where it began: a level that it did reach.

        The tanks draw on the same water, so all are taken from one run.
        """
        tanks, days = self.network.tanks, (self.own_day, self.full_day)
        starts_m = np.array([tank.initial_level_m for tank in tanks])
        if any(day and (day.levels_m[-1] >= starts_m - 1e-3).all() for day in days):
            return {}
        found, ends_m = {}, self.witness.levels_m[-1]
        for tank, end_m, is_idle in zip(tanks, ends_m, idle_tanks(self.network), strict=True):
            level_m = end_m - max(END_SLACK_SHARE * tank.range_m, LEAST_END_SLACK_M)
            if level_m < tank.initial_level_m and not is_idle:
                found[tank.id] = max(math.floor(100 * level_m) / 100, round(tank.min_level_m, 4))
        return found

    def _empty_s(self, day: Trace) -> float:
        bottoms_m = [tank.min_level_m + 0.001 for tank in self.network.tanks]
        is_empty = (day.levels_m <= bottoms_m) & ~idle_tanks(self.network)
        return float(day.steps_s @ is_empty.sum(axis=1))
