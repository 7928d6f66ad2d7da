"""Sensors, and what they would read in a simulated state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import FULLY_OPEN, Network

Measure = Literal["level", "pressure", "flow", "power", "speed", "status"]

POSITIONS = ("speed", "status")
"""These say what a link is doing; the others, what the water is doing."""

USUAL_NOISE: dict[str, float] = {"level": 0.01, "pressure": 0.1, "flow": 0.2, "power": 0.2}
"""Default standard deviations, in m, m, L/s and kW. Chosen by judgement."""

STOPPED_SPEED = 0.05
"""A pump at this relative speed or less is taken to be stopped. Chosen by judgement."""


@dataclass(frozen=True)
class Sensor:
    """Values are in metres, litres per second, kilowatts and relative speed."""

    name: str
    measure: Measure
    element: str
    noise: float = 0.0
    """One standard deviation."""
    least: float | None = None
    most: float | None = None
    max_change_per_minute: float | None = None

    def place(self, network: Network) -> int:
        """The index of its node or link."""
        on_node = self.measure in ("level", "pressure")
        return (network.nodes if on_node else network.links)[self.element]

    def position(self, value: float) -> float:
        """The link's position that a reading stands for."""
        if self.measure == "speed":
            return value if value > STOPPED_SPEED else 0.0
        return FULLY_OPEN if value > 0.5 else 0.0


def observe(trace: Trace, sensors: Sequence[Sensor]) -> Floats:
    """What the sensors would read, by state and sensor.

    For speeds and statuses the trace must hold positions.
    """
    values = np.empty((len(trace.recorded_s), len(sensors)))
    for measure in {sensor.measure for sensor in sensors}:
        columns = [k for k, sensor in enumerate(sensors) if sensor.measure == measure]
        places = np.array([sensors[k].place(trace.network) for k in columns])
        if measure in ("level", "pressure"):
            values[:, columns] = trace.pressures_m(places)
        elif measure in ("flow", "power"):
            values[:, columns] = trace.field("flows" if measure == "flow" else "energy")[:, places]
        else:
            positions = trace.positions(places)
            values[:, columns] = positions if measure == "speed" else positions != 0
    return values
