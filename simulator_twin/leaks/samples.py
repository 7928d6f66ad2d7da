"""Turns readings as they arrive into samples: the value of every sensor at one moment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.estimation.playback import Readings
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.estimation.tracker import Switch
from simulator_twin.leaks.districts import District, meter_signs
from simulator_twin.network.elements import HOUR_S, Network

# Chosen by judgement.
HELD_FOR_S = 1.1 * HOUR_S
"""A reading stands so long for its sensor. A flow of 0 stands until the next, since a historian
logs nothing while a pump rests.
"""
FROZEN_AFTER_S = 6 * HOUR_S
"""A flow or a pressure that has not changed in so long is not believed, unless it is 0."""


@dataclass(frozen=True, eq=False)
class Sample:
    at_s: float
    values: Floats
    """By sensor; NaN where it is not known."""
    levels_m: Floats
    """By tank; NaN where it is not read."""
    positions: Mapping[str, float]
    switched_s: float | None
    """When a pump or valve last moved, if that was since the sample before."""


def sampled_sensors(sensors: Sequence[Sensor]) -> list[Sensor]:
    return [sensor for sensor in sensors if sensor.measure in ("level", "pressure", "flow")]


class Sampler:
    def __init__(
        self, network: Network, sensors: Sequence[Sensor], districts: Sequence[District]
    ) -> None:
        self._tankless = meter_signs([each for each in districts if not each.tanks], sensors)
        self._names = [sensor.name for sensor in sensors]
        measures = np.array([sensor.measure for sensor in sensors], dtype=str)
        self._is_flow, self._is_level = measures == "flow", measures == "level"
        gauges = {s.element: k for k, s in [*enumerate(sensors)][::-1] if s.measure == "level"}
        self._gauges = np.array([gauges.get(tank.id, -1) for tank in network.tanks], dtype=int)
        self._values = np.full(len(sensors), np.nan)
        self._read_s, self._changed_s = np.full((2, len(sensors)), -np.inf)
        self._positions: Mapping[str, float] = {}

    def sample(
        self,
        at: datetime,
        readings: Readings,
        positions: Mapping[str, float],
        switches: Sequence[Switch],
    ) -> Sample:
        now_s = at.timestamp()
        for k, name in enumerate(self._names):
            if (reading := readings.get(name)) is not None:
                if reading[1] != self._values[k]:
                    self._values[k], self._changed_s[k] = reading[1], now_s
                self._read_s[k] = now_s
        is_fresh = now_s - self._read_s <= HELD_FOR_S
        is_alive = self._is_level | (now_s - self._changed_s < FROZEN_AFTER_S)
        is_idle = self._is_flow & (self._values == 0)
        values = np.where(is_fresh & is_alive | is_idle, self._values, np.nan)
        values[self._impossible(values)] = np.nan
        switched_s = None
        if positions != self._positions:
            switched_s = max((each.at.timestamp() for each in switches), default=now_s)
        self._positions = positions
        return Sample(now_s, values, self.levels_m(values), positions, switched_s)

    def levels_m(self, values: Floats) -> Floats:
        """By tank, from the values by sensor."""
        return np.asarray(np.append(values, np.nan)[self._gauges])

    def _impossible(self, values: Floats) -> Flags:
        """By sensor. Where no meter shows water entering a district with no tank, those that read 0
        have failed, or else one is the wrong way round.
        """
        is_own = self._tankless != 0
        is_dry = (~is_own | (self._tankless * values <= 0)).all(axis=1, keepdims=True)
        is_zero = is_own & (values == 0)
        suspects = np.where(is_zero.any(axis=1, keepdims=True), is_zero, is_own)
        return np.asarray((is_dry & suspects).any(axis=0))
