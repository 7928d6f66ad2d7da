"""Sets a stretch's readings against the model, with their slopes against all that could move them.

The model is solved at the recorded levels and positions, and each district's demand is scaled to
what its meters show. What is left in a pressure then says where the water went, not how much.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.estimation.linearisation import Lineariser
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.hydraulics.trace import NO_FLOW_LPS, Trace
from simulator_twin.leaks.districts import (
    District,
    district_of_nodes,
    meter_signs,
    zoned_by_district,
)
from simulator_twin.leaks.pressures.stretches import Stretch
from simulator_twin.leaks.pressures.unknowns import Unknowns
from simulator_twin.learning.responses import Adjoint, Responses
from simulator_twin.network.model import file_time_s
from simulator_twin.network.toolkit import EN, SolverError

SCALE_RANGE = (0.05, 10.0)
"""Of a district's demand, as a multiple of the model's."""
CUT_OFF_BELOW_M = -200.0
"""EPANET gives a cut-off consumer a far lower pressure, as when a failed meter shows a pump off."""
STEADY = "waterops-steady"


@dataclass(frozen=True, eq=False)
class Residuals:
    """Arrays have a row for each reading that could be used. A tank's is its inflow in L/s."""

    middle_s: float
    sensors: Ints
    values: Floats
    shares: Floats
    """The variance of each, as a share of that of one sample."""
    to_friction: Floats
    to_draw: Floats
    to_devices: Floats
    """For one first spread of each."""
    demands_lps: Floats
    """By node."""


class Comparer:
    """For one set of values of the unknowns."""

    def __init__(
        self,
        unknowns: Unknowns,
        values: tuple[Floats, Floats],
        sensors: Sequence[Sensor],
        districts: Sequence[District],
        zone: tzinfo,
    ) -> None:
        self._unknowns, self._sensors, self._zone = unknowns, sensors, zone
        model, losses_lps = unknowns.corrected(*values)
        network = self._network = model.network
        self.district_of = district_of_nodes(network, districts)
        model, self._district_of_zone = zoned_by_district(model, self.district_of)
        self._solver = Lineariser(model, ())
        project = self._solver.engine.project
        self._adjoint = Adjoint(model, project)
        project.addpattern(STEADY)
        self._multiplier, self._steady = project.getoption(EN.DEMANDMULT), {}
        for node in network.junctions.tolist():
            project.adddemand(node + 1, 0, STEADY, "")
            self._steady[node] = project.getnumdemands(node + 1)
        self._losses_lps, self._draws_lps = np.zeros((2, len(network.node_ids)))
        self._losses_lps[network.junctions] = losses_lps
        self._signs, self._background_lps = (
            meter_signs(districts, sensors),
            np.zeros(len(districts)),
        )
        self._measures = np.array([sensor.measure for sensor in sensors], dtype=str)
        self._places = np.array([sensor.place(network) for sensor in sensors], dtype=int)
        self._tank_of = np.array(
            [network.tank_nodes.tolist().index(k) for k in self._places[self._measures == "level"]],
            dtype=int,
        )
        links, (feeds, signs) = len(network.link_ids), network.tank_feeds
        self._readings = np.zeros((links + len(network.node_ids), len(sensors)))
        for measure, first in (("flow", 0), ("pressure", links)):
            of_measure = np.flatnonzero(self._measures == measure)
            self._readings[first + self._places[of_measure], of_measure] = 1
        self._readings[np.ix_(feeds, self._measures == "level")] = signs[:, self._tank_of]

    def compare(self, stretch: Stretch, leaks_lps: Floats) -> Residuals:
        """`leaks_lps` is by node. Raises SolverError or RuntimeError if it cannot be solved."""
        network, is_level = self._network, self._measures == "level"
        if np.isnan(stretch.levels_m).any():
            raise SolverError("a tank's level is not known")
        areas_m2 = network.tank_areas_m2(stretch.levels_m[0])
        filling_lps = 1000 * areas_m2 * stretch.rises_m_per_s
        states = [self.solve(stretch, k, leaks_lps) for k in range(len(stretch.times_s))]
        modelled = np.array([self._observe(state) for state in states])
        gaps = stretch.values - modelled
        gaps[:, is_level] = filling_lps[self._tank_of] - modelled[:, is_level]
        counts = np.isfinite(gaps).sum(axis=0)
        middle, modelled = states[len(states) // 2], modelled.mean(axis=0)
        is_idle = (self._measures != "pressure") & (np.abs(modelled) < NO_FLOW_LPS)
        used = np.flatnonzero((counts > 0) & ~is_idle)
        shares = 1 / np.maximum(counts, 1)
        shares[is_level] = 2 * (1000 * areas_m2[self._tank_of] / max(stretch.seconds, 1)) ** 2
        responses = self._adjoint.responses(middle, self._readings)
        demands_lps = np.mean([state.field("delivered")[0] for state in states], axis=0)
        return Residuals(
            float(stretch.times_s.mean()),
            used,
            np.nansum(gaps[:, used], axis=0) / counts[used],
            shares[used],
            responses.to_friction.T[used],
            responses.to_draw.T[used],
            self._to_devices(responses, modelled)[used],
            np.where(network.base_demands_lps > 0, demands_lps - self._draws_lps, 0).clip(0),
        )

    def solve(self, stretch: Stretch, moment: int, leaks_lps: Floats) -> Trace:
        network, districts = self._network, len(self._signs)
        self._set_draws(self._losses_lps + leaks_lps)
        at = datetime.fromtimestamp(stretch.times_s[moment], UTC)
        at_s, levels_m = file_time_s(network, at, self._zone), stretch.levels_m[moment]
        scales = np.append(self._scales(stretch, moment, at_s), 1)[self._district_of_zone]
        state = self._solver.solve(at_s, levels_m, scales, stretch.positions, "positions")
        if state.unsolved_s:
            raise SolverError("the stretch does not balance")
        pressures_m = (state.field("heads")[0] - network.elevations_m)[network.consumers]
        if pressures_m.min(initial=0) < CUT_OFF_BELOW_M:
            raise SolverError("the recorded positions leave consumers with no source")
        leaking_lps = (state.field("inflows")[0] - state.field("delivered")[0])[network.junctions]
        by_district = np.bincount(self.district_of[network.junctions], leaking_lps, districts + 1)
        self._background_lps = by_district[:districts].astype(float)
        return state

    def _scales(self, stretch: Stretch, moment: int, at_s: int) -> Floats:
        """By district. It is 1 where a reading is missing."""
        network, count, zones = self._network, len(self._signs), self._solver.engine.zones

        def by_district(places: Ints, values: Floats) -> Floats:
            return np.bincount(places, values, count + 1)[:count].astype(float)

        areas_m2 = network.tank_areas_m2(stretch.levels_m[moment])
        used_lps = np.where(self._signs != 0, self._signs * stretch.values[moment], 0).sum(axis=1)
        used_lps -= by_district(
            self.district_of[network.tank_nodes], 1000 * areas_m2 * stretch.rises_m_per_s
        )
        used_lps -= by_district(self.district_of, self._draws_lps) + self._background_lps
        usual_lps = zones.unscaled_lps(at_s) if zones else np.zeros(0)
        usual_lps = np.maximum(by_district(self._district_of_zone, usual_lps), 1e-9)
        return np.asarray(np.nan_to_num(used_lps / usual_lps, nan=1).clip(*SCALE_RANGE))

    def _set_draws(self, draws_lps: Floats) -> None:
        project = self._solver.engine.project
        for node in np.flatnonzero(draws_lps != self._draws_lps).tolist():
            project.setbasedemand(node + 1, self._steady[node], draws_lps[node] / self._multiplier)
        self._draws_lps = draws_lps

    def _observe(self, state: Trace) -> Floats:
        heads_m = state.field("heads")[0] - self._network.elevations_m
        return np.asarray(np.append(state.field("flows")[0], heads_m) @ self._readings)

    def _to_devices(self, responses: Responses, modelled: Floats) -> Floats:
        network, devices = self._network, self._unknowns.devices
        pumps = {pump.id: k for k, pump in enumerate(network.pumps)}
        slopes = np.zeros((len(devices), len(modelled)))
        names = np.array([sensor.name for sensor in self._sensors])
        for row, (kind, name) in zip(slopes, devices, strict=True):
            if kind in ("gauge", "meter"):
                row[:] = (names == name) * (1 if kind == "gauge" else modelled)
            elif kind == "pump_flow":
                row[:] = responses.to_pump_flow[pumps[name]]
            elif kind == "pump_head":
                row[:] = responses.to_pump_head[pumps[name]]
            elif kind == "valve":
                row[:] = responses.to_setting[network.links[name]]
            else:
                is_own = (self._measures == "level") & (self._places == network.nodes[name])
                row[:] = -modelled * is_own
        return np.asarray(slopes.T * self._unknowns.spreads)
