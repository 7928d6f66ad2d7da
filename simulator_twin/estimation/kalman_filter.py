"""Keeps the model in step with the readings, by an extended Kalman filter.

The state is each tank's level, each zone's demand relative to its forecast, and for each
sensor the slow error that the model makes at that place. Without the last, a rough pipe would
pass for a change in demand.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta, tzinfo

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.linearisation import Linearised, Lineariser
from simulator_twin.estimation.sensor_health import SensorHealth
from simulator_twin.estimation.sensors import POSITIONS, Sensor, observe
from simulator_twin.estimation.tracker import Switch, Tracker
from simulator_twin.network.elements import DAY_S, HOUR_S
from simulator_twin.network.model import Model, file_time_s

DEMAND_SPREAD, DEMAND_MEMORY_S = 0.2, 4 * HOUR_S
SHARED_DEMAND = 0.4
"""How closely the zones' departures go together."""

TETHER_SPREAD = 0.6
"""How far a zone's demand may stay from the file's, where no sensor says that it does."""

OFFSET_MEMORY_S = 3 * DAY_S
MODEL_ERROR_MEMORY_S = HOUR_S
LONGEST_GAP_S = DAY_S
"""After a longer silence the levels are unknown, so the gap is not simulated."""


class Estimator:
    """With `follow_rules`, links move by the file's rules between readings, for sparse history."""

    def __init__(
        self, model: Model, sensors: Sequence[Sensor], zone: tzinfo, follow_rules: bool = False
    ) -> None:
        self.model, self.network, self._zone = model, model.network, zone
        self.sensors = [sensor for sensor in sensors if sensor.measure not in POSITIONS]
        self._tracker = Tracker(model, zone, follow_rules)
        self._engine = self._tracker.engine
        self._lineariser = Lineariser(model, self.sensors)
        self._suspects = SensorHealth(self.sensors)
        tanks, zones = self.network.tanks, len(model.zones)
        self._tanks, self._zones = slice(0, len(tanks)), slice(len(tanks), len(tanks) + zones)
        self._offsets = slice(self._zones.stop, None)
        self._ranges = np.array([tank.range_m for tank in tanks])
        self._bounds = np.array([(t.min_level_m, t.max_level_m) for t in tanks]).reshape(-1, 2).T
        names = [tank.id for tank in tanks]
        self._tank_of = {
            k: names.index(s.element) for k, s in enumerate(self.sensors) if s.measure == "level"
        }
        self._is_level = np.isin(np.arange(len(self.sensors)), list(self._tank_of))
        self._noise = np.array([max(sensor.noise, 1e-3) for sensor in self.sensors])
        day = self._engine.run([], DAY_S)
        self._usual = np.percentile(np.abs(observe(day, self.sensors)), 75, axis=0)
        rises = 3.6 * day.tank_inflows_lps / self.network.tank_areas_m2()
        # The model's own error in how fast a level moves, in metres per hour.
        self._rise_errors = (
            0.06 * np.minimum(np.sqrt((rises**2).mean(axis=0)), self._ranges) + 0.002
        )
        self._engine.restart()
        self._state = np.concatenate([self._engine.levels_m(), np.zeros(zones + len(self.sensors))])
        self._covariance = np.diag(
            [*self._ranges**2, *[DEMAND_SPREAD**2] * zones, *[1.0] * len(self.sensors)]
        )
        self._travel = np.zeros(len(tanks))
        self._positions: dict[str, float] = {}
        self._used: dict[str, datetime] = {}
        self._switched_at: datetime | None = None
        self._at: datetime | None = None
        self._here: Linearised | None = None

    def update(
        self,
        at: datetime,
        readings: Mapping[str, tuple[datetime, float]],
        switches: Sequence[Switch] = (),
        forecast: Floats | None = None,
    ) -> Estimate:
        """`readings` holds the latest of each sensor that is not stale, with when it was taken.

        `forecast` is each zone's expected demand since the last update, relative to the file's.
        """
        expected = np.ones(len(self.model.zones)) if forecast is None else forecast
        since = self._at
        if since is None or not timedelta(0) <= at - since <= timedelta(seconds=LONGEST_GAP_S):
            self._forget(at)
            since = at
        elapsed_s = (at - since).total_seconds()
        self._predict(since, at, switches, expected)
        first = self._here is None
        if first:  # start from the readings, so that the first linearisation is in the right place
            for k, tank in self._tank_of.items():
                self._state[tank] = readings.get(self.sensors[k].name, (at, self._state[tank]))[1]
            self._clip(expected)
        here = self._here = self._linearise(at, expected)
        values, ages_h = np.full((2, len(self.sensors)), np.nan)
        self._switched_at = max((each.at for each in switches), default=self._switched_at)
        for k, sensor in enumerate(self.sensors):
            if sensor.name in readings:
                taken, value = readings[sensor.name]
                is_new, self._used[sensor.name] = self._used.get(sensor.name) != taken, taken
                # A flow or a pressure from before a switch belongs to another state.
                if first or (
                    is_new and (self._is_level[k] or taken >= (self._switched_at or taken))
                ):
                    values[k], ages_h[k] = value, (at - taken).total_seconds() / HOUR_S
        residuals = self._correct(here, expected, values, ages_h, elapsed_s)
        self._at = at
        return self._report(at, expected, residuals, readings)

    @property
    def departures(self) -> Floats:
        """By zone: the demand now, less its forecast, both relative to the file's."""
        return self._state[self._zones].copy()

    def shift(self, step: timedelta) -> None:
        self._at = self._at and self._at + step
        self._switched_at = self._switched_at and self._switched_at + step
        self._used = {name: at + step for name, at in self._used.items()}

    def set_hydrants(self, flows_lps: Mapping[str, float]) -> None:
        if self._engine.taps is not None:
            self._engine.taps.set_hydrants(flows_lps)

    def rebase(self, old: Floats, new: Floats) -> None:
        """Keeps the estimated demand as it is when the forecast for this moment is replaced."""
        self._state[self._zones] += old - new

    def patterns_lps(self, file_time_s: int) -> Floats:
        """Each zone's demand by the file's own patterns."""
        return self._engine.zones.unscaled_lps(file_time_s) if self._engine.zones else np.zeros(0)

    def _forget(self, at: datetime) -> None:
        self._covariance[self._tanks, :] = self._covariance[:, self._tanks] = 0
        self._covariance[self._tanks, self._tanks] = np.diag(self._ranges**2)
        self._here = None
        self._tracker.start(at)

    def _predict(
        self, since: datetime, at: datetime, switches: Sequence[Switch], expected: Floats
    ) -> None:
        state, elapsed_s = self._state, (at - since).total_seconds()
        kept, added = np.ones(len(state)), np.zeros(len(state))
        for part, spread, memory_s in (
            (self._zones, DEMAND_SPREAD, DEMAND_MEMORY_S),
            (self._offsets, 1.0, OFFSET_MEMORY_S),
        ):
            kept[part] = math.exp(-elapsed_s / memory_s)
            added[part] = spread**2 * (1 - kept[part] ** 2)
        state *= kept
        self._covariance = kept[:, None] * self._covariance * kept + np.diag(added)
        shared = SHARED_DEMAND * np.sqrt(np.outer(added[self._zones], added[self._zones]))
        self._covariance[self._zones, self._zones] += shared - np.diag(shared.diagonal())

        scales = expected + state[self._zones]
        levels = self._tracker.advance(state[self._tanks], (since, at), switches, scales)
        self._travel += levels - state[self._tanks]
        state[self._tanks] = levels
        self._positions = self._tracker.positions()
        self._lineariser.draw_like(self._engine)

        if self._here is not None and len(levels):
            hours, slopes = elapsed_s / HOUR_S, self._here.rise_slopes
            damped = np.linalg.pinv(np.eye(len(levels)) - hours * slopes[:, self._tanks])
            step = np.eye(len(state))
            step[self._tanks, self._tanks] = damped
            step[self._tanks, self._zones] = hours * damped @ slopes[:, self._zones]
            self._covariance = step @ self._covariance @ step.T
            self._covariance[self._tanks, self._tanks] += np.diag(self._rise_errors**2 * hours)

    def _linearise(self, at: datetime, expected: Floats) -> Linearised:
        scales = np.maximum(expected + self._state[self._zones], 0)
        when = file_time_s(self.network, at, self._zone)
        return self._lineariser.around(when, self._state[self._tanks], scales, self._positions)

    def _correct(
        self, here: Linearised, expected: Floats, values: Floats, ages_h: Floats, elapsed_s: float
    ) -> Floats:
        modelled, moving = here.readings.copy(), here.readings.copy()
        errors = np.where(
            [sensor.measure == "pressure" for sensor in self.sensors],
            1.0,
            0.04 * np.abs(modelled) + 0.01 * self._usual,
        )
        errors[self._is_level] = 0
        stillness = 6 * (errors + self._noise) + here.doubts
        for k, tank in self._tank_of.items():
            modelled[k] -= here.rises_m[tank] * np.nan_to_num(ages_h[k])
            moving[k], stillness[k] = (
                self._travel[tank],
                max(10 * self._noise[k], 0.05 * self._ranges[tank], 0.15),
            )
            # At either end of a tank a level has nowhere to go.
            if np.abs(values[k] - self._bounds[:, tank]).min() < 0.02:
                stillness[k] = np.inf
        trusted = ~self._suspects.left_out
        repeats = self._suspects.find_frozen(values, moving, stillness)
        for k, tank in self._tank_of.items():
            if trusted[k] and k in self._suspects.reasons:  # it has been holding the level back
                self._covariance[tank, tank] += (min(stillness[k], self._ranges[tank]) / 2) ** 2
        residuals = values - modelled

        slopes = np.hstack([here.reading_slopes, np.diag(errors)])
        # Readings in quick succession share their model error, so each tells less.
        crowding = max(MODEL_ERROR_MEMORY_S / max(elapsed_s, 1), 1)
        doubts = here.doubts * ~self._is_level
        variances = self._noise**2 + crowding * ((0.4 * errors) ** 2 + doubts**2)
        # A level that repeats may be held by a deadband, or be about to prove frozen.
        variances[repeats & self._is_level] = (
            crowding * np.minimum(stillness, 0.3)[repeats & self._is_level] ** 2
        )
        core = slopes[:, : self._zones.stop]
        known = self._covariance[: self._zones.stop, : self._zones.stop]
        spreads = np.sqrt(
            ((core @ known) * core).sum(axis=1) + errors**2 + doubts**2 + self._noise**2
        )
        scores = residuals / spreads
        innovations = residuals - errors * self._state[self._offsets]
        self._judge_jumps(innovations, scores, slopes, spreads)
        # A level is what the tank holds, not a matter of opinion; and a meter at rest proves
        # nothing.
        idle = (values == 0) & (np.abs(modelled) < self._noise)
        weighed = ~idle & (~self._is_level | self._suspects.left_out | (np.abs(scores) < 5))
        self._suspects.weigh(residuals, np.where(weighed & ~repeats, scores, np.nan), elapsed_s)

        used = ~np.isnan(values) & ~self._suspects.left_out
        # The forecast learns from these estimates, so a zone that no sensor sees would wander off.
        tether = np.eye(len(self._state))[self._zones]
        self._assimilate(
            np.vstack([slopes[used], tether]),
            np.concatenate([innovations[used], 1 - expected - self._state[self._zones]]),
            np.concatenate([variances[used], np.full(len(expected), crowding * TETHER_SPREAD**2)]),
            np.concatenate([~self._is_level[used], np.zeros(len(expected), dtype=bool)]),
        )
        self._clip(expected)
        return residuals

    def _assimilate(
        self, slopes: Floats, innovations: Floats, variances: Floats, wild: Flags
    ) -> None:
        """An outlier among the `wild` counts for no more than three standard deviations."""
        spread = slopes @ self._covariance @ slopes.T + np.diag(variances)
        spread += np.diag(np.maximum((innovations / 3) ** 2 - spread.diagonal(), 0) * wild)
        gain = np.linalg.solve(spread, slopes @ self._covariance).T
        self._state += gain @ innovations
        self._covariance -= gain @ spread @ gain.T
        self._covariance = (self._covariance + self._covariance.T) / 2

    def _judge_jumps(
        self, innovations: Floats, scores: Floats, slopes: Floats, spreads: Floats
    ) -> None:
        """A level far from the foreseen one is believed, unless the other sensors deny it."""
        others = ~np.isnan(innovations) & ~self._suspects.left_out
        for k, tank in self._tank_of.items():
            if others[k] and abs(scores[k]) > 5:
                witnesses = (
                    others & (np.arange(len(others)) != k) & (np.abs(slopes[:, tank]) > 1e-3)
                )
                before = (innovations / spreads)[witnesses]
                after = before - (slopes[:, tank] * innovations[k] / spreads)[witnesses]
                if after @ after - before @ before > 16:
                    self._suspects.accuse(k, innovations[k])
                else:
                    self._covariance[tank, tank] += innovations[k] ** 2

    def _clip(self, expected: Floats) -> None:
        self._state[self._tanks] = np.clip(self._state[self._tanks], *self._bounds)
        self._state[self._zones] = np.clip(self._state[self._zones], -expected, 10)

    def _report(
        self, at: datetime, expected: Floats, residuals: Floats, readings: Mapping[str, object]
    ) -> Estimate:
        assert self._here is not None
        network, core = self.network, slice(0, self._zones.stop)
        levels, scales = self._state[self._tanks].copy(), expected + self._state[self._zones]
        now = self._lineariser.solve(
            file_time_s(network, at, self._zone), levels, scales, self._positions
        )
        spreads = np.sqrt(np.maximum(self._covariance.diagonal(), 0))
        slopes = self._here.pressure_slopes
        believed = {
            tank
            for k, tank in self._tank_of.items()
            if self.sensors[k].name in readings and k not in self._suspects.reasons
        }
        patterns, taps = self.patterns_lps(file_time_s(network, at, self._zone)), self._engine.taps
        # Friction is known only roughly, and its share of a pressure shows in the demand slopes.
        friction = 0.1 * self._here.pressure_slopes[:, self._zones].sum(axis=1)
        return Estimate(
            at=at,
            levels_m=levels,
            level_spreads_m=spreads[self._tanks],
            levels_measured=np.isin(np.arange(len(levels)), list(believed)),
            demand_scales=scales,
            demands_lps=scales * patterns,
            demand_spreads_lps=spreads[self._zones] * patterns,
            demands_seen=spreads[self._zones] < 0.7 * DEMAND_SPREAD,
            pressures_m=now.field("heads")[0] - network.elevations_m,
            pressure_spreads_m=np.sqrt(
                np.abs(((slopes @ self._covariance[core, core]) * slopes).sum(axis=1)) + friction**2
            ),
            flows_lps=now.field("flows")[0].copy(),
            power_kw=now.power_kw[0],
            positions=self._positions,
            hydrants_lps=dict(taps.hydrants_lps) if taps else {},
            supplied=now.supplied[0],
            delivered_lps=now.delivered_lps[0],
            wanted_lps=now.wanted_lps[0],
            owed_m3=taps.owed_m3 if taps else None,
            leakage_lps=float(now.leakage_lps[0]),
            residuals={
                s.name: float(r)
                for s, r in zip(self.sensors, residuals, strict=True)
                if not math.isnan(r)
            },
            suspects={self.sensors[k].name: why for k, why in self._suspects.reasons.items()},
            accuracy=self._suspects.accuracy(),
        )
