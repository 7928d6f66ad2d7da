"""Keeps the model in step with the readings, by an extended Kalman filter.

The state vector has four parts, in this order:

- Each tank's level, in metres.
- Each zone's departure: its demand less its forecast, both as multiples of the demand that the
  network file gives.
- Each sensor's offset: the slowly changing error that the model makes at that place, in standard
  deviations of that error. Without it, a rough pipe would pass for a change in demand.
- Each zone's mean departure since the last update. A level shows that, and a flow or a pressure
  shows the departure now. Where readings are an hour apart, the two differ much.

Each update takes the usual steps:

1. Predict. EPANET carries the levels forward, and departures and offsets decay towards zero as
   first-order Gauss-Markov processes. Process noise widens the covariance.
2. Linearise. The Jacobians are found by finite differences, in `linearisation`.
3. Gate. Sensors that are frozen or biased are left out, by `sensor_health`. An outlying flow,
   pressure or power is given less weight.
4. Correct. The Kalman gain turns the innovations into a change of state.

A spread is one standard deviation. A residual is a reading less the model's value, and an
innovation is the residual less the sensor's estimated offset.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta, tzinfo
from functools import partial

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.frozen_tolerances import FrozenTolerances
from simulator_twin.estimation.full_tanks import FullTanks
from simulator_twin.estimation.linearisation import Linearised, Lineariser
from simulator_twin.estimation.sensor_health import SensorHealth
from simulator_twin.estimation.sensors import POSITIONS, Sensor, observe
from simulator_twin.estimation.tracker import Switch, Tracker
from simulator_twin.estimation.unseen_links import Evidence, UnseenLinks
from simulator_twin.network.elements import DAY_S, HOUR_S
from simulator_twin.network.model import Mains, Model, file_time_s

# The constants in this module were chosen by judgement. The filter as a whole was chosen on weeks 6
# to 8 of BATADAL's C-Town record; see docs/reference/benchmarks.md.

# Process noise: how far the state may move in ways that the model does not predict.
DEMAND_SPREAD = 0.2
"""The spread of a zone's departure when nothing measures it, as a share of the file's demand."""
DEMAND_MEMORY_S = 4 * HOUR_S
"""The time constant with which a departure decays."""
NEW_DEMAND_SHARE = 0.5
"""Of the change in a departure between two updates: the share that the mean between them has."""
DEMAND_CORRELATION = 0.4
"""The correlation between the process noise of any two zones."""
OFFSET_MEMORY_S = 3 * DAY_S
"""The time constant with which a sensor's offset decays."""
LEVEL_ERROR_SHARE, LEAST_LEVEL_ERROR_M = 0.06, 0.002
"""The spread that a level gains in an hour: this share of its usual hourly change, plus this."""
LONGEST_GAP_S = DAY_S
"""After a longer silence the levels are unknown, so the gap is not simulated."""
MAX_DEPARTURE = 10
"""The upper bound of a departure, as a multiple of the file's demand."""

# Measurement noise: the sensor's own, and the model's error in predicting what it reads.
LEAST_NOISE = 1e-3
"""In the sensor's unit. It keeps the innovation covariance invertible."""
PRESSURE_ERROR_M = 1.0
"""The spread of the model's error in a pressure."""
FLOW_ERROR_SHARE, USUAL_FLOW_ERROR_SHARE = 0.04, 0.01
"""The same for a flow or a power: these shares of its modelled and its usual value, added."""
USUAL_PERCENTILE = 75
"""A sensor's usual value is this percentile of its magnitude over the file's first day."""
FAST_ERROR_SHARE, LEARNED_FAST_ERROR_SHARE = 0.4, 0.2
"""The spread of the model error that is too fast for an offset to follow, relative to the slow:
in the file's model, and in one that has been fitted to the readings.
"""
MODEL_ERROR_MEMORY_S = HOUR_S
"""Readings within this time share their fast model error, and so count together as one."""
REPEATED_LEVEL_SPREAD_M = 0.3
"""The most that is taken as the spread of a level reading that repeats the last."""
DEMAND_PRIOR_SPREAD = 0.6
"""The spread of a pseudo-measurement that each zone's demand is the file's, as a share of that."""

# Gating: when a reading is given less weight, or a sensor is suspected.
OUTLIER_SPREADS = 3
"""An innovation of a flow, pressure or power counts for at most this many standard deviations."""
JUMP_SPREADS = 5
"""A level whose residual is more standard deviations than this has jumped."""
JUMP_CHI_SQUARE = 16
"""A jump is rejected if it would add more than this to the other sensors' squared normalised
innovations: as much as one of them being four standard deviations out.
"""
LEAST_LEVEL_SLOPE = 1e-3
"""A sensor can contradict a jump only if it changes by more, in its unit per metre of level."""

# Reporting.
SEEN_SPREAD_SHARE = 0.7
"""The sensors see a zone when they bring its spread under this share of DEMAND_SPREAD."""
FRICTION_ERROR_SHARE = 0.1
"""The spread that uncertain friction adds to a pressure, as a share of that pressure's slope
against the demand of all zones together.
"""


class Estimator:
    """Estimates tank levels and zone demands, and from them every pressure and flow.

    With `follow_rules`, pumps and valves go on following the file's controls between readings. That
    suits a history too sparse to show every switch.
    """

    def __init__(
        self, model: Model, sensors: Sequence[Sensor], zone: tzinfo, follow_rules: bool = False
    ) -> None:
        self.model, self.network, self._zone = model, model.network, zone
        self.sensors = [sensor for sensor in sensors if sensor.measure not in POSITIONS]
        self._tracker = Tracker(model, zone, follow_rules)
        self._engine = self._tracker.engine
        self._lineariser = Lineariser(model, self.sensors)
        self._unseen = UnseenLinks(self.network, self.sensors)
        self.health = SensorHealth(self.sensors)
        self.has_extra_draw = np.zeros(len(model.zones), dtype=bool)
        """By zone, as from a burst or a fire. The model spreads it over the zone, and so misjudges
        which tank gives it. A tank that falls below the model is then no sign of a faulty gauge.
        """
        tanks, zones = self.network.tanks, len(model.zones)
        self._tanks, self._zones = slice(0, len(tanks)), slice(len(tanks), len(tanks) + zones)
        self._offsets = slice(self._zones.stop, self._zones.stop + len(self.sensors))
        self._means = slice(self._offsets.stop, None)
        self._ranges = np.array([tank.range_m for tank in tanks])
        self._bounds = np.array([(t.min_level_m, t.max_level_m) for t in tanks]).reshape(-1, 2).T
        names = [tank.id for tank in tanks]
        self._tank_of = {
            k: names.index(s.element) for k, s in enumerate(self.sensors) if s.measure == "level"
        }
        """From the index of each level sensor to that of its tank, in the state too."""
        self._is_level = np.isin(np.arange(len(self.sensors)), list(self._tank_of))
        self._noise = np.array([max(sensor.noise, LEAST_NOISE) for sensor in self.sensors])
        self._frozen_tolerances = FrozenTolerances(self.network, self._tank_of, self._noise)
        self._full_tanks = FullTanks(self._bounds[1], self._tank_of)
        day = self._engine.run([], DAY_S)
        self._usual = np.percentile(np.abs(observe(day, self.sensors)), USUAL_PERCENTILE, axis=0)
        # 1 L/s is 3.6 m3/h.
        rises_m_per_h = 3.6 * day.tank_inflows_lps / self.network.tank_areas_m2()
        self.usual_rises_m_per_h = np.minimum(np.sqrt((rises_m_per_h**2).mean(0)), self._ranges)
        self._level_errors_m = LEVEL_ERROR_SHARE * self.usual_rises_m_per_h + LEAST_LEVEL_ERROR_M
        self._engine.restart()
        self._covariance = np.diag(
            [
                *self._ranges**2,
                *[DEMAND_SPREAD**2] * zones,
                *[1.0] * len(self.sensors),
                *[0] * zones,
            ]
        )
        self._state = np.zeros(len(self._covariance))
        self._state[self._tanks] = self._engine.levels_m()
        self._modelled_travel_m = np.zeros(len(tanks))
        """By tank: the sum of the predicted changes in level, without the filter's corrections."""
        self._fast_error_share = FAST_ERROR_SHARE
        self._positions: dict[str, float] = {}
        self._last_read_at: dict[str, datetime] = {}
        self._switched_at: datetime | None = None
        self._at: datetime | None = None
        self._linearised: Linearised | None = None

    def update(
        self,
        at: datetime,
        readings: Mapping[str, tuple[datetime, float]],
        switches: Sequence[Switch] = (),
        forecast: Floats | None = None,
        forecast_now: Floats | None = None,
    ) -> Estimate:
        """Advances the filter to `at`, and corrects it with the readings that are new.

        `readings` holds the latest of each sensor that is not stale, with when it was taken.
        `forecast` is each zone's expected demand since the last update, relative to the file's,
        and `forecast_now` that at `at`, if it is another.
        """
        before = np.ones(len(self.model.zones)) if forecast is None else forecast
        expected = before if forecast_now is None else forecast_now
        since = self._at
        if since is None or not timedelta(0) <= at - since <= timedelta(seconds=LONGEST_GAP_S):
            self._reset_levels(at)
            since = at
        elapsed_s = (at - since).total_seconds()
        self._predict(since, at, switches, before)
        first = self._linearised is None
        if first:  # start from the readings, so that the first linearisation is in the right place
            for k, tank in self._tank_of.items():
                self._state[tank] = readings.get(self.sensors[k].name, (at, self._state[tank]))[1]
            self._clip(expected)
        linearised = self._linearised = self._linearise(at, expected)
        values, ages_h = np.full((2, len(self.sensors)), np.nan)
        self._switched_at = max((each.at for each in switches), default=self._switched_at)
        for k, sensor in enumerate(self.sensors):
            if sensor.name in readings:
                taken, value = readings[sensor.name]
                is_new = self._last_read_at.get(sensor.name) != taken
                self._last_read_at[sensor.name] = taken
                # A flow or a pressure read before a pump or valve switched no longer holds.
                if first or (
                    is_new and (self._is_level[k] or taken >= (self._switched_at or taken))
                ):
                    values[k], ages_h[k] = value, (at - taken).total_seconds() / HOUR_S
        if self._check_unseen_links(at, expected, values, ages_h, elapsed_s):
            linearised = self._linearised = self._linearise(at, expected)
        predicted_m = self._state[self._tanks].copy()
        residuals = self._correct(linearised, expected, values, ages_h, elapsed_s)
        self._state[self._tanks] = self._full_tanks.kept_full(
            predicted_m, self._state[self._tanks], linearised.rises_m_per_h
        )
        self._at = at
        return self._report(at, expected, residuals, readings)

    def adopt(self, model: Model, is_learned: bool) -> None:
        """Goes on with a better model of the same network, from no departures and no offsets."""
        self._tracker = self._tracker.on(model, self._at)
        self.model, self.network, self._engine = model, model.network, self._tracker.engine
        self._lineariser = Lineariser(model, self.sensors)
        self._state[self._zones] = self._state[self._offsets] = 0
        self._fast_error_share = LEARNED_FAST_ERROR_SHARE if is_learned else FAST_ERROR_SHARE

    @property
    def corrections_m(self) -> Floats:
        """By tank: all that the readings have added to the modelled level, plus a constant."""
        return np.asarray(self._state[self._tanks] - self._modelled_travel_m)

    @property
    def departures(self) -> Floats:
        """By zone: the demand now, less its forecast, both relative to the file's."""
        return self._state[self._zones].copy()

    @property
    def mean_departures(self) -> Floats:
        """The same, between the last two updates."""
        return self._state[self._means].copy()

    def shift(self, step: timedelta) -> None:
        """Moves the stored times by a step of the clock, during which no time really passed."""
        self._at = self._at and self._at + step
        self._switched_at = self._switched_at and self._switched_at + step
        self._last_read_at = {name: at + step for name, at in self._last_read_at.items()}

    def set_hydrants(self, flows_lps: Mapping[str, float]) -> None:
        if self._engine.supply_state is not None:
            self._engine.supply_state.set_hydrants(flows_lps)

    def set_mains(self, mains: Mains) -> None:
        self._engine.set_mains(mains)

    def rebase(self, old: Floats, new: Floats) -> None:
        """Keeps the estimated demand as it is when the forecast for this moment is replaced."""
        self._state[self._zones] += old - new

    def patterns_lps(self, file_time_s: int) -> Floats:
        """Each zone's demand by the file's own patterns."""
        return self._engine.zones.unscaled_lps(file_time_s) if self._engine.zones else np.zeros(0)

    def _reset_levels(self, at: datetime) -> None:
        """Makes the levels unknown: at the start, after a long gap, or when time runs backwards."""
        self._covariance[self._tanks, :] = self._covariance[:, self._tanks] = 0
        self._covariance[self._tanks, self._tanks] = np.diag(self._ranges**2)
        self._linearised = None
        self._tracker.start(at)

    def _predict(
        self, since: datetime, at: datetime, switches: Sequence[Switch], expected: Floats
    ) -> None:
        """The prediction step: x = f(x), and P = F P F' + Q."""
        state, elapsed_s = self._state, (at - since).total_seconds()
        # Departures and offsets decay. Their process noise is just enough for the variance to
        # settle at spread**2 when there are no readings.
        decay, process_noise = np.ones(len(state)), np.zeros(len(state))
        for part, spread, memory_s in (
            (self._zones, DEMAND_SPREAD, DEMAND_MEMORY_S),
            (self._offsets, 1.0, OFFSET_MEMORY_S),
        ):
            decay[part] = math.exp(-elapsed_s / memory_s)
            process_noise[part] = spread**2 * (1 - decay[part] ** 2)
        noise = np.diag(process_noise)
        zone_noise = process_noise[self._zones]
        shared = DEMAND_CORRELATION * np.sqrt(np.outer(zone_noise, zone_noise))
        noise[self._zones, self._zones] += shared - np.diag(shared.diagonal())
        # The means start from the old departures, and take a share of the way to the new.
        transition, zones = np.diag(decay), np.eye(len(expected))
        transition[self._means, self._means] = 0
        transition[self._means, self._zones] = (1 - NEW_DEMAND_SHARE) * zones
        blend = np.eye(len(state))
        blend[self._means, self._zones] = NEW_DEMAND_SHARE * zones
        state[:] = blend @ transition @ state
        self._covariance = blend @ (transition @ self._covariance @ transition.T + noise) @ blend.T

        scales = expected + state[self._means]
        levels = self._tracker.advance(state[self._tanks], (since, at), switches, scales)
        self._modelled_travel_m += levels - state[self._tanks]
        state[self._tanks] = levels
        self._positions = self._tracker.positions()
        self._lineariser.copy_supply_state(self._engine)

        if self._linearised is not None and len(levels):
            hours, slopes = elapsed_s / HOUR_S, self._linearised.rise_slopes
            # F is a backward Euler step of the linearised tanks, which stays stable even where
            # tanks level out with each other in less time than the step.
            damped = np.linalg.pinv(np.eye(len(levels)) - hours * slopes[:, self._tanks])
            transition = np.eye(len(state))
            transition[self._tanks, self._tanks] = damped
            transition[self._tanks, self._means] = hours * damped @ slopes[:, self._zones]
            self._covariance = transition @ self._covariance @ transition.T
            self._covariance[self._tanks, self._tanks] += np.diag(self._level_errors_m**2 * hours)

    def _linearise(self, at: datetime, expected: Floats) -> Linearised:
        scales = np.maximum(expected + self._state[self._zones], 0)
        when = file_time_s(self.network, at, self._zone)
        return self._lineariser.around(
            when, self._state[self._tanks], scales, self._positions, self._full_tanks.stood_full
        )

    def _check_unseen_links(
        self, at: datetime, expected: Floats, values: Floats, ages_h: Floats, elapsed_s: float
    ) -> bool:
        """Moves a link that no tag reports, if the readings fit its other position better."""
        assert self._linearised is not None
        levels, here = self._state[self._tanks], self._linearised
        links = self._unseen.near_a_trigger(levels, self._tracker.seen, elapsed_s)
        if not links:
            return False
        tanks, gauges = list(self._tank_of.values()), list(self._tank_of)
        residuals = self.health.corrected(values) - here.readings
        residuals[gauges] += here.rises_m_per_h[tanks] * ages_h[gauges]
        variances = (
            self._noise**2 + self._model_errors(here.readings) ** 2 + here.full_tank_errors**2
        )
        variances[gauges] += self._covariance[tanks, tanks]
        residuals[self.health.left_out] = np.nan
        solve = partial(
            self._lineariser.solve,
            file_time_s(self.network, at, self._zone),
            levels,
            np.maximum(expected + self._state[self._zones], 0),
        )
        evidence = Evidence(here, residuals, variances, elapsed_s / HOUR_S)
        if not (move := self._unseen.find_move(links, self._positions, solve, evidence)):
            return False
        self._engine.set_position(move.link, move.position)
        self._positions = self._tracker.positions()
        # When it moved is not known, so the levels that it bears on are less certain.
        self._covariance[self._tanks, self._tanks] += np.diag(move.gains_m**2)
        return True

    def _correct(
        self,
        linearised: Linearised,
        expected: Floats,
        values: Floats,
        ages_h: Floats,
        elapsed_s: float,
    ) -> Floats:
        """Gates the readings, corrects the state with the rest, and returns the residuals.

        Arrays run over the sensors. A value is NaN where there is no new reading.
        """
        model_errors = self._model_errors(linearised.readings)
        tolerances = self._frozen_tolerances(linearised, model_errors + self._noise, values)
        repeats = self._check_frozen(linearised, values, tolerances)

        modelled = linearised.readings.copy()
        for k, tank in self._tank_of.items():  # compare with the level when the reading was taken
            modelled[k] -= linearised.rises_m_per_h[tank] * np.nan_to_num(ages_h[k])
        as_read, residuals = values - modelled, self.health.corrected(values) - modelled
        residuals[self._full_tanks.read_as_full(self._state[self._tanks], values)] = 0
        innovations = residuals - model_errors * self._state[self._offsets]
        to_means = np.zeros((len(values), len(expected)))
        jacobian = np.hstack([linearised.reading_slopes, np.diag(model_errors), to_means])

        # The measurement noise, R. The filter takes errors to be independent, but readings in
        # quick succession share their model error, so its variance is inflated by their number.
        inflation = max(MODEL_ERROR_MEMORY_S / max(elapsed_s, 1), 1)
        full_tank_errors = linearised.full_tank_errors * ~self._is_level
        variances = self._noise**2 + inflation * (
            (self._fast_error_share * model_errors) ** 2 + full_tank_errors**2
        )
        # A level that repeats may be held by a deadband, or be about to prove frozen.
        repeated = repeats & self._is_level
        variances[repeated] = (
            inflation * np.minimum(tolerances, REPEATED_LEVEL_SPREAD_M)[repeated] ** 2
        )

        # Sensors are judged by their residuals, not their innovations: an offset would in time
        # absorb a sensor's drift, and hide it.
        physical = slice(0, self._zones.stop)
        slopes, covariance = jacobian[:, physical], self._covariance[physical, physical]
        state_variances = ((slopes @ covariance) * slopes).sum(axis=1)
        spreads = np.sqrt(state_variances + model_errors**2 + full_tank_errors**2 + self._noise**2)
        scores = residuals / spreads
        self._gate_level_jumps(innovations, scores, jacobian, spreads)
        # A jump that has just been accepted does not count against its sensor. Nor does a meter
        # earn credit for reading zero where nothing flows.
        idle = (values == 0) & (np.abs(modelled) < self._noise)
        is_ordinary = np.abs(scores) < JUMP_SPREADS
        drains = linearised.rise_slopes[:, self._zones] @ self.has_extra_draw
        for k, tank in self._tank_of.items():
            is_ordinary[k] &= not (scores[k] < 0 and drains[tank] < 0)
        judged = ~idle & (~self._is_level | self.health.left_out | is_ordinary)
        self.health.track_bias(residuals, np.where(judged & ~repeats, scores, np.nan), elapsed_s)

        used = ~np.isnan(values) & ~self.health.left_out
        # The forecast learns from these estimates, so a zone that no sensor sees would wander off.
        # A weak pseudo-measurement, that each zone's demand is the file's, prevents that.
        prior_rows = np.eye(len(self._state))[self._zones]
        prior_variances = np.full(len(expected), inflation * DEMAND_PRIOR_SPREAD**2)
        self._apply_gain(
            np.vstack([jacobian[used], prior_rows]),
            np.concatenate([innovations[used], 1 - expected - self._state[self._zones]]),
            np.concatenate([variances[used], prior_variances]),
            np.concatenate([~self._is_level[used], np.zeros(len(expected), dtype=bool)]),
        )
        self._clip(expected)
        return as_read

    def _model_errors(self, modelled: Floats) -> Floats:
        """The spread of the model's error at each sensor. A level is a state, so it has none."""
        errors = np.where(
            [sensor.measure == "pressure" for sensor in self.sensors],
            PRESSURE_ERROR_M,
            FLOW_ERROR_SHARE * np.abs(modelled) + USUAL_FLOW_ERROR_SHARE * self._usual,
        )
        errors[self._is_level] = 0
        return errors

    def _check_frozen(self, linearised: Linearised, values: Floats, tolerances: Floats) -> Flags:
        """Leaves out the sensors that are frozen, and returns those whose reading repeats."""
        # A frozen sensor holds the estimated level still, so the uncorrected travel is used.
        modelled = linearised.readings.copy()
        for k, tank in self._tank_of.items():
            modelled[k] = self._modelled_travel_m[tank]
        was_in_use = ~self.health.left_out
        repeats = self.health.find_frozen(values, modelled, tolerances)
        for k, tank in self._tank_of.items():
            if was_in_use[k] and k in self.health.reasons:
                # Until now it was measured, so the level is less certain than the filter thinks.
                self._covariance[tank, tank] += (min(tolerances[k], self._ranges[tank]) / 2) ** 2
        return repeats

    def _apply_gain(
        self, jacobian: Floats, innovations: Floats, variances: Floats, gated: Flags
    ) -> None:
        """The correction step: S = H P H' + R, K = P H' / S, x += K y, and P -= K S K'.

        Where `gated`, an outlier is not dropped. Its variance in S is raised until it lies only
        OUTLIER_SPREADS standard deviations out.
        """
        innovation_covariance = jacobian @ self._covariance @ jacobian.T + np.diag(variances)
        excess = (innovations / OUTLIER_SPREADS) ** 2 - innovation_covariance.diagonal()
        innovation_covariance += np.diag(np.maximum(excess, 0) * gated)
        gain = np.linalg.solve(innovation_covariance, jacobian @ self._covariance).T
        self._state += gain @ innovations
        self._covariance -= gain @ innovation_covariance @ gain.T
        self._covariance = (self._covariance + self._covariance.T) / 2  # against rounding errors

    def _gate_level_jumps(
        self, innovations: Floats, scores: Floats, jacobian: Floats, spreads: Floats
    ) -> None:
        """Accepts a level far from the predicted one, unless the other sensors contradict it.

        The test is whether their innovations would grow if the level were as read. To accept a
        jump, the level's variance is raised, so that the correction moves the level rather than
        the demands.
        """
        in_use = ~np.isnan(innovations) & ~self.health.left_out
        for k, tank in self._tank_of.items():
            if in_use[k] and abs(scores[k]) > JUMP_SPREADS:
                affected = np.abs(jacobian[:, tank]) > LEAST_LEVEL_SLOPE
                others = in_use & (np.arange(len(in_use)) != k) & affected
                before = (innovations / spreads)[others]
                after = before - (jacobian[:, tank] * innovations[k] / spreads)[others]
                if after @ after - before @ before > JUMP_CHI_SQUARE:
                    self.health.mark_biased(k, innovations[k])
                else:
                    self._covariance[tank, tank] += innovations[k] ** 2

    def _clip(self, expected: Floats) -> None:
        """Keeps the levels within their tanks, and the demands from going negative."""
        self._state[self._tanks] = np.clip(self._state[self._tanks], *self._bounds)
        self._state[self._zones] = np.clip(self._state[self._zones], -expected, MAX_DEPARTURE)

    def _report(
        self, at: datetime, expected: Floats, residuals: Floats, readings: Mapping[str, object]
    ) -> Estimate:
        """Solves the network in the corrected state, for the values that no sensor measures."""
        assert self._linearised is not None
        network, physical = self.network, slice(0, self._zones.stop)
        levels, scales = self._state[self._tanks].copy(), expected + self._state[self._zones]
        now = self._lineariser.solve(
            file_time_s(network, at, self._zone), levels, scales, self._positions
        )
        spreads = np.sqrt(np.maximum(self._covariance.diagonal(), 0))
        slopes = self._linearised.pressure_slopes
        measured = {
            tank
            for k, tank in self._tank_of.items()
            if self.sensors[k].name in readings and k not in self.health.reasons
        }
        patterns = self.patterns_lps(file_time_s(network, at, self._zone))
        supply = self._engine.supply_state
        pressures_m = now.field("heads")[0] - network.elevations_m
        # Friction is known only roughly. The more a pressure falls with demand, the more friction
        # loss lies upstream of it, so the demand slopes measure what is at stake.
        friction = FRICTION_ERROR_SHARE * self._linearised.pressure_slopes[:, self._zones].sum(
            axis=1
        )
        return Estimate(
            at=at,
            levels_m=levels,
            level_spreads_m=spreads[self._tanks],
            levels_measured=np.isin(np.arange(len(levels)), list(measured)),
            demand_scales=scales,
            demands_lps=scales * patterns,
            demand_spreads_lps=spreads[self._zones] * patterns,
            demands_seen=spreads[self._zones] < SEEN_SPREAD_SHARE * DEMAND_SPREAD,
            pressures_m=pressures_m,
            pressure_spreads_m=np.sqrt(
                np.abs(((slopes @ self._covariance[physical, physical]) * slopes).sum(axis=1))
                + friction**2
            ),
            flows_lps=now.field("flows")[0].copy(),
            power_kw=now.power_kw[0],
            positions=self._positions,
            hydrants_lps=dict(supply.hydrants_lps) if supply else {},
            supplied=now.supplied[0],
            delivered_lps=now.delivered_lps[0],
            wanted_lps=now.wanted_lps[0],
            owed_m3=supply.owed_m3 if supply else None,
            leakage_lps=float(now.leakage_lps[0]),
            residuals={
                s.name: float(r)
                for s, r in zip(self.sensors, residuals, strict=True)
                if not math.isnan(r)
            },
            suspects={self.sensors[k].name: why for k, why in self.health.reasons.items()},
            doubted=self.health.doubted(),
            accuracy=self.health.accuracy(),
            mains=self._engine.mains,
            pipe_leaks_lps=self._engine.emitters.leaks_lps(pressures_m),
        )
