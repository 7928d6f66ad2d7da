"""The Kalman filter's Jacobians, by finite differences on EPANET snapshots.

They say how readings, pressures and tank flows change with the levels and the zones' demands. Each
tank and each zone costs one more solve.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.estimation.sensors import Sensor, observe
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.model_edits import ROUNDING_M
from simulator_twin.hydraulics.trace import Detail, Trace
from simulator_twin.network.model import Model

# Chosen by judgement.
LEVEL_STEP_M, DEMAND_STEP = 0.1, 0.1
"""The finite differences: of a level, and of a zone's demand as a share of the file's."""
SOLVER_ACCURACY = 1e-4
"""EPANET's relative flow error: a tenth of its default, since close solutions are subtracted."""
MAX_SLOPE = 1e5
"""Bounds every slope, in its own unit, in case a snapshot has no sensible solution."""


@dataclass(frozen=True, eq=False)
class Linearised:
    """The model near one state. Slopes have a column per tank, then one per zone."""

    readings: Floats
    """What each sensor would read in that state."""
    full_tank_errors: Floats
    """How much each reading depends on whether the nearly full tanks are quite full. EPANET shuts a
    full tank's inlet at once, which no slope can describe, so the filter treats it as noise.
    """
    reading_slopes: Floats
    rises_m_per_h: Floats
    """How fast each tank's level is rising."""
    rise_slopes: Floats
    pressure_slopes: Floats
    """A row per node."""


class Lineariser:
    """Solves snapshots with the pumps and valves held as given, ignoring the file's controls."""

    def __init__(self, model: Model, sensors: Sequence[Sensor]) -> None:
        self._network, self._sensors = model.network, sensors
        self.engine = Engine(model, accuracy=SOLVER_ACCURACY)
        for link in self._network.controlled_links.tolist():
            self.engine.rules.suspend(link)

    def copy_supply_state(self, other: Engine) -> None:
        """Copies another engine's leaks, shutdowns, open hydrants and household tanks."""
        self.engine.set_mains(other.mains)
        if self.engine.supply_state is not None and other.supply_state is not None:
            self.engine.supply_state.set_hydrants(other.supply_state.hydrants_lps)
            self.engine.supply_state.owed_m3 = other.supply_state.owed_m3

    def solve(
        self,
        file_time_s: int,
        levels_m: Floats,
        scales: Floats,
        positions: Mapping[str, float],
        *details: Detail,
    ) -> Trace:
        state = np.concatenate([levels_m, scales])
        return self._solve_each(file_time_s, state[None, :], positions, *details)

    def around(
        self,
        file_time_s: int,
        levels_m: Floats,
        scales: Floats,
        positions: Mapping[str, float],
        stood_full: Flags | bool = False,
    ) -> Linearised:
        """Linearises at these tank levels, zone demands (`scales`) and link positions.

        If a tank that `stood_full` before is full now, that is taken to be certain.
        """
        network, tanks = self._network, self._network.tanks
        level_steps = np.array([min(LEVEL_STEP_M, tank.range_m / 4) or 1e-6 for tank in tanks])
        # Slopes are taken a little inside a tank's ends, where its links shut abruptly.
        inside = np.clip(
            levels_m,
            [t.min_level_m for t in tanks] + 1.5 * level_steps,
            [t.max_level_m for t in tanks] - level_steps / 2,
        )
        tops = np.array([tank.max_level_m for tank in tanks])
        is_full = levels_m > tops - ROUNDING_M
        toggled = np.where(is_full, stood_full, levels_m > tops - level_steps)
        toggled = np.where(toggled, tops, inside)
        inside = np.where(is_full, tops, inside)
        steps = np.concatenate([-level_steps, np.full(len(scales), DEMAND_STEP)])
        centre = np.concatenate([inside, scales])
        # The rows: the state itself; the base of the differences; one step from that base for each
        # tank and zone; and the state with its nearly full tanks full, and its full ones nearly so.
        # A full tank's level is not stepped, since that would open it.
        moves = np.diag(steps * np.append(~is_full, np.ones(len(scales))))
        states = np.vstack(
            [
                np.concatenate([levels_m, scales]),
                centre,
                centre + moves,
                np.concatenate([toggled, scales]),
            ]
        )
        trace = self._solve_each(file_time_s, states, positions)
        readings = observe(trace, self._sensors)
        rises = 3.6 * trace.tank_inflows_lps / network.tank_areas_m2(levels_m)

        def slopes(values: Floats) -> Floats:
            return np.asarray(
                np.clip(np.nan_to_num((values[2:-1] - values[1]).T / steps), -MAX_SLOPE, MAX_SLOPE)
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
        self, file_time_s: int, states: Floats, positions: Mapping[str, float], *details: Detail
    ) -> Trace:
        engine, tanks = self.engine, len(self._network.tanks)
        trace = Trace(self._network, "demands", *details, rows=len(states))
        engine.set_positions(positions)
        for state in states:
            engine.begin_at(file_time_s, np.maximum(state[tanks:], 0))
            engine.jump(0, state[:tanks].tolist())
            engine.solve(trace)
        return trace
