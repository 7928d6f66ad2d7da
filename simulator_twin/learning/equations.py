"""Sets each reading of each span against the model, with its slopes against all that is unknown.

The unknowns are the parameters, and each zone's departure from its pattern in each hour. A
departure is the logarithm of a factor on the zone's demand.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

import numpy as np
from scipy.sparse import csr_matrix

from simulator_twin.arrays import Floats, Ints
from simulator_twin.estimation.linearisation import Lineariser
from simulator_twin.estimation.sensors import observe
from simulator_twin.hydraulics.trace import NO_FLOW_LPS, Trace
from simulator_twin.learning.demand_lags import DemandLags
from simulator_twin.learning.parameters import HABITS, SENSOR_KINDS, Parameters
from simulator_twin.learning.responses import Adjoint, Responses
from simulator_twin.learning.spans import TANK_END_M, Span, second_gauges
from simulator_twin.network.elements import DAY_S, HOUR_S
from simulator_twin.network.model import file_time_s
from simulator_twin.network.pump_curve import efficiency_slope
from simulator_twin.network.toolkit import SolverError

# What no parameter accounts for, as standard deviations. Chosen by judgement.
LEAST_ERRORS = {"level": 0.002, "pressure": 0.05, "flow": 0.05, "power": 0.1}
"""In m/h, m, L/s and kW."""
ERROR_SHARES = {"level": 0.015, "pressure": 0.0, "flow": 0.004, "power": 0.006}
"""Of the modelled value."""
DEMAND_FLICKER = 0.02
"""Of a zone's demand in a span, about its mean for the hour."""
MOST_LEAK_NODES = 120


@dataclass(frozen=True, eq=False)
class Guess:
    values: Floats
    departures: Floats
    """By hour that has a span, and zone."""
    lag_s: int = 0
    shut_pipes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Equations:
    """Each array has a row for each reading."""

    residuals: Floats
    variances: Floats
    sensors: Ints
    times_s: Floats
    """The start of its span."""
    slopes: Floats
    departure_slopes: csr_matrix
    lag_effects: Floats
    """How the modelled value would change with each of `DemandLags.lags_s`."""
    pipe_slopes: Floats
    """Against each link's friction, if they were asked for."""
    leak_slopes: Floats
    """Against a steady draw at each of `Problem.leak_nodes`."""
    pump_states: Floats
    """By span and pump: its flow and its head at full speed, and its power. NaN if unsolved."""


class Problem:
    """A network's parameters and sensors, with what is needed to set up their equations."""

    def __init__(self, parameters: Parameters, zone: tzinfo) -> None:
        self.parameters, self.zone = parameters, zone
        network, sensors = parameters.model.network, parameters.sensors
        self.lags = DemandLags(parameters.model)
        self.measures = np.array([sensor.measure for sensor in sensors], dtype=str)
        self.least_errors = np.array([LEAST_ERRORS[sensor.measure] for sensor in sensors])
        self.error_shares = np.array([ERROR_SHARES[sensor.measure] for sensor in sensors])
        tanks = {tank.id: k for k, tank in enumerate(network.tanks)}
        self.levels = np.flatnonzero(self.measures == "level")
        self.tank_of = np.array([tanks[sensors[k].element] for k in self.levels], dtype=np.int64)
        self.second_gauges = second_gauges(sensors)
        self.leak_nodes = network.junctions[:: -(-len(network.junctions) // MOST_LEAK_NODES)]
        links, (feeds, signs) = len(network.link_ids), network.tank_feeds
        self.readings = np.zeros((links + len(network.node_ids), len(sensors) + len(tanks)))
        """See `Adjoint.responses`. Each tank's inflow follows the sensors."""
        self.readings[feeds, len(sensors) :] = signs
        for k, sensor in enumerate(sensors):
            if sensor.measure in ("flow", "pressure"):
                self.readings[sensor.place(network) + links * (sensor.measure == "pressure"), k] = 1

    def error_places(self, measure: str) -> tuple[Ints, Ints]:
        """The sensors of a measure, and the places of their errors among the parameters."""
        block = self.parameters.blocks[SENSOR_KINDS[measure]]
        return np.flatnonzero(self.measures == measure), np.arange(block.start, block.stop)


def hours_of(spans: Sequence[Span]) -> Ints:
    return np.unique(np.array([span.hour for span in spans], dtype=np.int64))


def equations(
    problem: Problem, spans: Sequence[Span], guess: Guess, with_pipes: bool = False
) -> Equations:
    """Spans that cannot be solved are passed over. Raises SolverError if that is all of them."""
    solver, hours = _SpanSolver(problem, guess, with_pipes), hours_of(spans)
    zones, parts, columns = guess.departures.shape[1], [], []
    pump_states = np.full((len(spans), len(solver.network.pumps), 3), np.nan)
    for k, span in enumerate(spans):
        hour = int(np.searchsorted(hours, span.hour))
        with contextlib.suppress(SolverError, RuntimeError):  # the latter is a singular matrix
            pump_states[k], rows = solver.rows(span, guess.departures[hour])
            parts.append(rows)
            columns.append(np.tile(hour * zones + np.arange(zones), len(rows[0])))
    if not parts:
        raise SolverError("the model cannot be solved in the states that were seen")
    residuals, variances, sensors, times_s, slopes, by_zone, lags, pipes, leaks = (
        np.concatenate(each) for each in zip(*parts, strict=True)
    )
    departure_slopes = csr_matrix(
        (by_zone.ravel(), np.concatenate(columns), zones * np.arange(len(residuals) + 1)),
        shape=(len(residuals), len(hours) * zones),
    )
    return Equations(
        residuals,
        variances,
        sensors,
        times_s,
        slopes,
        departure_slopes,
        lags,
        pipes,
        leaks,
        pump_states,
    )


class _SpanSolver:
    def __init__(self, problem: Problem, guess: Guess, with_pipes: bool) -> None:
        self._problem, self._guess, self._with_pipes = problem, guess, with_pipes
        parameters = self._parameters = problem.parameters
        model = parameters.model_at(guess.values, guess.lag_s, guess.shut_pipes)
        network = self.network = model.network
        self._lineariser = Lineariser(model, parameters.sensors)
        self._adjoint = Adjoint(model, self._lineariser.engine.project)
        self._lag = int(np.searchsorted(problem.lags.lags_s, guess.lag_s))
        self._level_offsets = np.zeros(len(network.tanks))
        self._offset_places = problem.error_places("level")[1]
        # A tank with two gauges is taken to stand at the mean of their readings.
        self._gauge_shares = 1 / np.bincount(problem.tank_of)[problem.tank_of]
        offsets = guess.values[self._offset_places] * self._gauge_shares
        np.add.at(self._level_offsets, problem.tank_of, offsets)
        ends = [(t.min_level_m, t.max_level_m) for t in network.tanks]
        self._ends = np.array(ends).reshape(-1, 2).T
        self._inside = self._ends + np.array([[1], [-1]]) * TANK_END_M / 2

    def rows(self, span: Span, departures: Floats) -> tuple[Floats, tuple[Floats, ...]]:
        """The pumps' states, and the span's part of each array of `Equations`."""
        problem, network, count = self._problem, self.network, len(span.values)
        at_s = self._file_time_s(span.middle_s)
        levels = np.clip(span.levels_m - self._level_offsets, *self._inside)
        is_full = span.levels_m > self._inside[1]
        levels[is_full] = self._ends[1, is_full]  # so that it takes no more water
        scales = np.exp(departures) * self._mean_shares(span, at_s)
        state = self._lineariser.solve(at_s, levels, scales, span.positions, "positions")
        if state.unsolved_s:
            raise SolverError("the span does not balance")
        modelled = observe(state, self._parameters.sensors)[0]
        per_lps = (3.6 / network.tank_areas_m2(levels))[problem.tank_of]
        inflows = state.tank_inflows_lps[0]
        modelled[problem.levels] = per_lps * inflows[problem.tank_of]
        readings = problem.readings.copy()
        readings[:, problem.levels] = readings[:, count + problem.tank_of] * per_lps
        readings[:, list(problem.second_gauges)] = 0
        self._add_powers(state, readings)
        responses = self._adjoint.responses(state, readings)
        to_levels = responses.to_draw[network.tank_nodes]
        since = span.sampled_levels_m - span.levels_m
        modelled += np.where(problem.measures == "level", 0, since @ to_levels[:, :count])

        draws = np.where(network.base_demands_lps > 0, state.field("delivered")[0], 0)
        slopes = self._slopes(responses, draws, at_s)[:count]
        for k, valve in enumerate(
            network.reset_valves, self._parameters.blocks["valve_setting"].start
        ):
            if valve not in span.positions:  # or its setting is known
                slopes[:, k] = responses.to_setting[network.links[valve], :count]
        slopes[:, self._offset_places] = -to_levels[problem.tank_of, :count].T * self._gauge_shares
        self._add_own_errors(modelled, slopes)
        by_zone = slopes[:, self._parameters.blocks["zone_demand"]]
        variances = (
            span.noises**2
            + problem.least_errors**2
            + (problem.error_shares * modelled) ** 2
            + (DEMAND_FLICKER**2 * by_zone**2).sum(axis=1)
            + span.level_spreads_m**2 @ to_levels[:, :count] ** 2
        )
        # A tank that is about to reach an end may have shut off for part of the span. What that
        # would change is left out: as noise it would count, since its sign is always the same.
        may_stop = span.at_an_end & ((inflows > 0) == (levels > self._ends.mean(axis=0)))
        stopping_m = may_stop * inflows / np.minimum(to_levels[:, count:].diagonal(), -1e-3)
        is_unsure = np.abs(stopping_m) @ np.abs(to_levels[:, :count]) > np.sqrt(variances)
        # A pump that is off, or a valve that is shut, says nothing of any parameter.
        is_idle = np.isin(problem.measures, ("flow", "power")) & (np.abs(modelled) < NO_FLOW_LPS)
        is_known = np.isfinite(span.values + variances + slopes.sum(axis=1))
        used = np.flatnonzero(is_known & ~is_idle & ~is_unsure)
        pipes = responses.to_friction[:, used].T if self._with_pipes else np.zeros((len(used), 0))
        return self._pump_states(state), (
            (span.values - modelled)[used],
            variances[used],
            used,
            np.full(len(used), span.start_s),
            slopes[used],
            by_zone[used],
            responses.to_draw[:, used].T @ self._lagged_draws(draws, at_s),
            pipes.astype(np.float32),
            responses.to_draw[np.ix_(problem.leak_nodes, used)].T,
        )  # type: ignore[return-value]

    def _file_time_s(self, at_s: float) -> int:
        return file_time_s(self.network, datetime.fromtimestamp(at_s, UTC), self._problem.zone)

    def _mean_shares(self, span: Span, middle_s: int) -> Floats | float:
        """By zone: the patterns' mean over the span, relative to their value at its middle."""
        zones, step_s = self._lineariser.engine.zones, self.network.times.pattern_step_s
        if zones is None or span.end_s - span.start_s <= step_s:
            return 1.0
        times_s = np.arange(span.start_s + step_s / 2, span.end_s, step_s)
        mean = np.mean([zones.unscaled_lps(self._file_time_s(each)) for each in times_s], axis=0)
        middle = zones.unscaled_lps(middle_s)
        return np.where(middle > 0, mean / np.maximum(middle, 1e-9), 1)

    def _add_powers(self, state: Trace, readings: Floats) -> None:
        """A pump's power goes as its flow times its head, over its efficiency."""
        network, sensors = self.network, self._parameters.sensors
        flows, heads = state.field("flows")[0], state.field("heads")[0]
        for k in np.flatnonzero(self._problem.measures == "power").tolist():
            link = sensors[k].place(network)
            (inlet, outlet), power = network.link_ends[link], state.field("energy")[0, link]
            if flows[link] > NO_FLOW_LPS and (lift := heads[outlet] - heads[inlet]) > 0:
                speed = state.field("settings")[0, link]
                curve = next(pump.build[1] for pump in network.pumps if pump.link == link)
                gain = efficiency_slope(curve, flows[link] / speed) / speed
                readings[link, k] = power * (1 / flows[link] - gain)
                readings[len(flows) + np.array([inlet, outlet]), k] = -power / lift, power / lift

    def _slopes(self, responses: Responses, draws_lps: Floats, at_s: int) -> Floats:
        """By reading and parameter, for the parameters that act through the hydraulics."""
        parameters, blocks = self._parameters, self._parameters.blocks
        slopes = np.zeros((len(parameters), responses.to_draw.shape[1]))
        slopes[parameters.frictions] = parameters.pipes_of @ responses.to_friction
        slopes[blocks["pump_flow"]] = responses.to_pump_flow
        slopes[blocks["pump_head"]] = responses.to_pump_head
        to_demands = responses.to_draw * draws_lps[:, None]
        slopes[parameters.demands] = parameters.consumers_of @ to_demands
        habits = HABITS[(at_s + self.network.times.start_clock_s) % DAY_S // HOUR_S]
        slopes[blocks["habit"]] = np.kron(slopes[blocks["zone_demand"]], habits[:, None])
        return slopes.T

    def _add_own_errors(self, modelled: Floats, slopes: Floats) -> None:
        """Those of the sensors themselves, of the tanks' areas and of the pumps' efficiencies."""
        problem, parameters, values = self._problem, self._parameters, self._guess.values
        gauges, places = problem.error_places("pressure")
        modelled[gauges] += values[places]
        slopes[gauges, places] = 1
        meters, places = problem.error_places("flow")
        modelled[meters] *= np.exp(values[places])
        slopes[meters] *= np.exp(values[places])[:, None]
        slopes[meters, places] = modelled[meters]
        areas = parameters.blocks["tank_area"].start + problem.tank_of
        slopes[problem.levels, areas] = -modelled[problem.levels]
        for pair in problem.second_gauges.items():
            places = self._offset_places[np.searchsorted(problem.levels, pair)]
            modelled[pair[0]], slopes[pair[0]] = values[places] @ [1, -1], 0
            slopes[pair[0], places] = 1, -1
        for k in np.flatnonzero(problem.measures == "power").tolist():
            slopes[k, parameters.places["efficiency", parameters.sensors[k].element]] = -modelled[k]

    def _lagged_draws(self, draws_lps: Floats, at_s: int) -> Floats:
        """By node and lag: how much more would be drawn."""
        plain = self._problem.lags.at(at_s)
        now = plain[:, self._lag]
        factors = np.where(now > 0, draws_lps / np.maximum(now, 1e-12), 1)
        return np.asarray(factors[:, None] * (plain - now[:, None]))

    def _pump_states(self, state: Trace) -> Floats:
        links, heads = self.network.pump_links, state.field("heads")[0]
        inlets, outlets = self.network.link_ends[links].T
        speeds = np.maximum(state.field("settings")[0, links], 1e-3)
        lifts = (heads[outlets] - heads[inlets]) / speeds**2
        return np.transpose([state.pump_flows_lps[0] / speeds, lifts, state.power_kw[0]])
