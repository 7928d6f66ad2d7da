"""How readings, pressures and tank flows change with the levels and the zones' demands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.estimation.sensors import Sensor, observe
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.model import Model

LEVEL_NUDGE_M, DEMAND_NUDGE = 0.1, 0.1


@dataclass(frozen=True, eq=False)
class Linearised:
    """Slopes have a column per tank, then one per zone. Rises are in metres per hour."""

    readings: Floats
    doubts: Floats
    """How far the readings would differ if the tanks that are nearly full were full, or were
    not.
    """
    reading_slopes: Floats
    rises_m: Floats
    rise_slopes: Floats
    pressure_slopes: Floats


class Lineariser:
    def __init__(self, model: Model, sensors: Sequence[Sensor]) -> None:
        self._network, self._sensors = model.network, sensors
        self._engine = Engine(model, accuracy=1e-4)
        for link in self._network.worked_links.tolist():
            self._engine.rules.suspend(link)

    def draw_like(self, other: Engine) -> None:
        """Takes on another engine's hydrants and household tanks."""
        if self._engine.taps is not None and other.taps is not None:
            self._engine.taps.set_hydrants(other.taps.hydrants_lps)
            self._engine.taps.owed_m3 = other.taps.owed_m3

    def solve(
        self, file_time_s: int, levels_m: Floats, scales: Floats, positions: Mapping[str, float]
    ) -> Trace:
        return self._solve_each(file_time_s, np.concatenate([levels_m, scales])[None, :], positions)

    def around(
        self, file_time_s: int, levels_m: Floats, scales: Floats, positions: Mapping[str, float]
    ) -> Linearised:
        network, tanks = self._network, self._network.tanks
        nudges = np.array([min(LEVEL_NUDGE_M, tank.range_m / 4) or 1e-6 for tank in tanks])
        # Slopes are taken a little inside a tank's ends, where its links shut abruptly.
        inside = np.clip(
            levels_m,
            [t.min_level_m for t in tanks] + 1.5 * nudges,
            [t.max_level_m for t in tanks] - nudges / 2,
        )
        tops = np.array([tank.max_level_m for tank in tanks])
        brimming = np.where(levels_m > tops - nudges, tops, inside)
        steps = np.concatenate([-nudges, np.full(len(scales), DEMAND_NUDGE)])
        centre = np.concatenate([inside, scales])
        states = np.vstack(
            [
                np.concatenate([levels_m, scales]),
                centre,
                centre + np.diag(steps),
                np.concatenate([brimming, scales]),
            ]
        )
        trace = self._solve_each(file_time_s, states, positions)
        readings = observe(trace, self._sensors)
        rises = 3.6 * trace.tank_inflows_lps / network.tank_areas_m2(levels_m)

        def slopes(values: Floats) -> Floats:
            return np.asarray(
                np.clip(np.nan_to_num((values[2:-1] - values[1]).T / steps), -1e5, 1e5)
            )

        return Linearised(
            readings[0],
            np.abs(readings[-1] - readings[1]),
            slopes(readings),
            rises[0],
            slopes(rises),
            slopes(trace.field("heads")),
        )

    def _solve_each(
        self, file_time_s: int, states: Floats, positions: Mapping[str, float]
    ) -> Trace:
        engine, tanks = self._engine, len(self._network.tanks)
        trace = Trace(self._network, "demands", rows=len(states))
        engine.set_positions(positions)
        for state in states:
            engine.begin_at(file_time_s, np.maximum(state[tanks:], 0))
            engine.jump(0, state[:tanks].tolist())
            engine.solve(trace)
        return trace
