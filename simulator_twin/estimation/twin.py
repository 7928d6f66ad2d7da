"""The digital twin: the estimated state, the demand forecast that it feeds, and the burst watch."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.demand.bursts import SAME_WITHIN, Burst, BurstWatch, hour_of
from simulator_twin.demand.calendar import Calendar
from simulator_twin.demand.forecasting import Series
from simulator_twin.demand.high_demand import LONGEST_HOURS
from simulator_twin.demand.known_leaks import LeakSpan
from simulator_twin.demand.zone_forecast import ZoneForecaster
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.kalman_filter import Estimator
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.estimation.tracker import Switch
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Mains, Model, file_time_s

HOUR = timedelta(hours=1)

# Chosen by judgement.
FORECAST_EVERY_HOURS = 6
"""How often the forecast is made anew. In between, the filter's departures keep it current."""
LEAST_OBSERVED_S = HOUR_S / 3
"""An hour is learned from only if estimates with readings cover this much of it."""
FIRST_PERSISTENCE, MAX_PERSISTENCE = 0.7, 0.97
"""The share of a zone's departure from its forecast that lasts into the next hour: before anything
is learned, and at most.
"""
FIRST_PERSISTENCE_WEIGHT = 0.05
"""The weight of that first guess, as a sum of squared departures: five hours that are 10% out."""
PERSISTENCE_MEMORY = 0.995
"""The weight that past hours keep with each new one, which halves in about six days."""
LEVEL_ERROR_WEIGHT, LARGEST_LEVEL_ERROR_M = 0.08, 0.5
"""Of an hour's error in a tank's running error: its weight, and the most that it counts."""
FIRST_HOURS = 72
"""In these the model changes much as it is learned, so with each the burst watches begin again."""


class Twin:
    """Feeds readings to the Kalman filter, and each hour's estimated demand to the forecaster and
    the burst watches. The forecast goes back to the filter as its expected demand.
    """

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor],
        calendar: Calendar,
        weather: Callable[[], Sequence[Series]] = tuple,
        least_burst_lps: float = 1.0,
        follow_rules: bool = False,
    ) -> None:
        self.model, self.calendar = model, calendar
        self.estimator = Estimator(model, sensors, calendar.zone, follow_rules)
        self.forecaster = ZoneForecaster(self.hourly_patterns_lps, calendar, weather)
        self._least_burst_lps = least_burst_lps
        self._watches = [BurstWatch(zone, least_burst_lps) for zone in model.zones]
        self._metered: Sequence[Burst] = ()
        self._watched: dict[datetime, Flags | None] | None = {}
        """The zones that were watched in each hour, while there are no more than FIRST_HOURS."""
        self.level_errors_m = np.zeros(len(model.network.tanks))
        """By tank: the root mean square of what the readings have added to the model's rise in an
        hour, in about the last day.
        """
        self._corrections_m: Floats | None = None
        self._look_ahead_engine: Engine | None = None
        self._last: Estimate | None = None
        self._hour = datetime.fromtimestamp(0, UTC)
        self._shares, self._spreads = np.ones((2, 1, len(model.zones)))
        """The forecast by hour from the present one, and by zone, relative to the file's demand."""
        self._samples: list[tuple[float, Floats, Floats]] = []
        """For each estimate in this hour: the seconds it covers, its scales and the file's demand.
        """
        self._leaking_lps, self._leaked_l = np.zeros((2, len(model.zones)))
        """By zone, of the leaks that the filter models: their flow, and its sum in this hour."""
        self._departure = np.zeros(len(model.zones))
        self._products = np.zeros((2, len(model.zones)))
        """Fading sums of each hour's departure times the next one's, and times itself."""
        self._learned_hours: list[tuple[datetime, Floats]] = []

    def update(
        self,
        at: datetime,
        readings: Mapping[str, tuple[datetime, float]],
        switches: Sequence[Switch] = (),
    ) -> Estimate:
        """`readings` holds the latest of each sensor that is not stale, with when it was taken."""
        hour, last = at.replace(minute=0, second=0, microsecond=0), self._last
        if last is None:
            self._open_hour(hour)
        before, now = self._shares[0], self._shares_after((hour - self._hour) // HOUR)[0]
        drawing = self.high_demand_zones() | self.new_burst_zones()
        self.estimator.has_extra_draw = np.array([z in drawing for z in self.model.zones], bool)
        estimate = self._last = self.estimator.update(at, readings, switches, before, now)
        if last is not None and estimate.residuals:
            # The time since the last estimate counts for that one's hour.
            seconds = min((at - last.at).total_seconds(), HOUR_S)
            scales = np.maximum(before + self.estimator.mean_departures, 0)
            self._samples.append((max(seconds, 0), scales, self._patterns_lps(last.at)))
            shares = self._leaking_lps / max(self._leaking_lps.sum(), 1e-9)
            self._leaked_l = self._leaked_l + max(seconds, 0) * estimate.pipe_leaks_lps * shares
        if hour != self._hour:
            self._note_level_errors(hour - self._hour == HOUR)
            self._close_hour()
            self._open_hour(hour)
        return estimate

    def adopt(
        self, model: Model, scales: Mapping[datetime, Floats], mistaken: Burst | None = None
    ) -> None:
        """Goes on with a better model. `scales` are the demands of some past hours as that model
        explains them, relative to its patterns. In the first days, when the model was far out, they
        replace those estimated at the time. So they do if the model explains a `mistaken` burst.
        """
        last, is_young, is_learned = self._last, self._watched is not None, bool(scales)
        at, scales = last.at if last else self._hour, scales if is_young or mistaken else {}
        old_lps, demand = self._patterns_lps(at), self._shares[0] + self.estimator.departures
        self.model, self._look_ahead_engine = model, None
        self.estimator.adopt(model, is_learned)
        new_lps = self._patterns_lps(at)
        ratios = np.where(new_lps > 0, old_lps / np.maximum(new_lps, 1e-9), 1)
        latest = scales.get(self._hour - HOUR)
        demand = demand * ratios if latest is None else 1 + FIRST_PERSISTENCE * (latest - 1)
        restated = {hour: each * self.hourly_patterns_lps(hour) for hour, each in scales.items()}
        history = self.forecaster.restate(restated)
        self._learned_hours += [(hour, each) for hour, each in history if hour in restated]
        if self._watched is not None:
            self._watches = [BurstWatch(zone, self._least_burst_lps) for zone in model.zones]
            for hour, demands_lps in history:
                self._watch(hour, demands_lps, self._watched.get(hour))
            self._products[:], self._departure = 0, 0 * demand
        elif mistaken and mistaken not in self._metered:
            self._watches[list(model.zones).index(mistaken.zone)].withdraw(mistaken)
        self._shares = np.ones_like(self._shares)
        if last is not None:
            self.estimator.rebase(demand, self._shares[0])
            self._samples = [(seconds, demand, patterns) for seconds, _, patterns in self._samples]
            self._forecast(FORECAST_EVERY_HOURS + 1)

    def set_mains(self, mains: Mains, spans: Sequence[LeakSpan]) -> None:
        """`spans` are of those leaks and of past ones. Until now, the filter has taken a new leak
        for demand. The burst watches go on seeing it as that, so that they notice its end.
        """
        self.estimator.set_mains(mains)
        if [*spans] == [*self.forecaster.leaks]:
            return
        before_lps, self._leaking_lps = self._leaking_lps, np.zeros(len(self.model.zones))
        for span in spans:
            self._leaking_lps[span.zone] += span.flow_lps * math.isinf(span.end_s)
        self.forecaster.leaks = spans
        if self._last is not None:
            patterns_lps = np.maximum(self._patterns_lps(self._last.at), 1e-9)
            shares = (self._leaking_lps - before_lps).clip(0) / patterns_lps
            demand = self._shares[0] + self.estimator.departures
            self.estimator.rebase(np.maximum(demand - shares, 0), demand)
            self._forecast(FORECAST_EVERY_HOURS + 1)

    def shift(self, step: timedelta) -> None:
        """The clock has been set, and no time has passed in the network."""
        if step and self._last is not None:
            self.estimator.shift(step)
            self._last = replace(self._last, at=self._last.at + step)
            self._open_hour(self._last.at.replace(minute=0, second=0, microsecond=0))

    def demands_ahead(self, hours: int) -> tuple[Floats, Floats]:
        """The expected demand relative to the file's, and its standard deviation.

        Both are by hour from the present one, and by zone. The departure that the filter sees now
        is added to the forecast, and fades over the hours.
        """
        if hours > len(self._shares):
            self._forecast(hours + FORECAST_EVERY_HOURS)
        assert self._last is not None
        # The lag-one autoregression coefficient of each zone's hourly departures.
        lagged = self._products[0] + FIRST_PERSISTENCE * FIRST_PERSISTENCE_WEIGHT
        squared = self._products[1] + FIRST_PERSISTENCE_WEIGHT
        persistence = np.clip(lagged / squared, 0, MAX_PERSISTENCE)
        fading = persistence ** (
            np.arange(hours)[:, None] + 1 - (self._last.at - self._hour) / HOUR
        )
        scales = np.maximum(self._shares[:hours] + fading * self.estimator.departures, 0)
        return scales, self._spreads[:hours]

    def patterns_ahead(self, hours: int) -> tuple[list[datetime], Floats]:
        """The starts of the hours of `demands_ahead`, and the file's demand in each, by zone."""
        times = [self._hour + k * HOUR for k in range(hours)]
        return times, np.array([self.hourly_patterns_lps(moment) for moment in times])

    def levels_in_an_hour(self) -> Floats:
        """Predicts the levels from the last estimate, under the file's own rules."""
        assert self._last is not None
        network, last = self.model.network, self._last
        engine = self._look_ahead_engine = self._look_ahead_engine or Engine(self.model)
        engine.begin_at(
            file_time_s(network, last.at, self.calendar.zone), self.demands_ahead(1)[0][0]
        )
        engine.jump(0, last.levels_m.tolist())
        engine.set_positions(last.positions)
        engine.advance(HOUR_S, Trace(network, rows=8))
        return np.array(engine.levels_m())

    def high_demand_zones(self) -> set[str]:
        watches = zip(self.model.zones, self._watches, strict=True)
        return {zone for zone, watch in watches if watch.high_demand.is_high}

    def new_burst_zones(self) -> set[str]:
        watches = zip(self.model.zones, self._watches, strict=True)
        metered = (m for m in self._metered if self._hour - m.since < LONGEST_HOURS * HOUR)
        return {zone for zone, watch in watches if watch.has_new_burst} | {m.zone for m in metered}

    def bursts(self) -> list[Burst]:
        return [*self._metered, *(burst for watch in self._watches for burst in watch.bursts)]

    def set_metered_bursts(self, bursts: Sequence[Burst]) -> None:
        """Those that the districts' water balances show."""
        self._metered = bursts
        self._withdraw_echoes()

    def ending_bursts(self) -> list[Burst]:
        """Those of the zones' own whose flow was gone in the last hour."""
        return [watch.bursts[-1] for watch in self._watches if watch.bursts and watch.is_ending]

    def take_learned_hours(self) -> list[tuple[datetime, Floats]]:
        """The hours learned since the last call, to be kept and given to `learn` after a
        restart.
        """
        closed, self._learned_hours = self._learned_hours, []
        return closed

    def _patterns_lps(self, moment: datetime) -> Floats:
        return self.estimator.patterns_lps(
            file_time_s(self.model.network, moment, self.calendar.zone)
        )

    def hourly_patterns_lps(self, hour: datetime) -> Floats:
        parts = max(HOUR_S // self.model.network.times.pattern_step_s, 1)
        return np.asarray(
            np.mean([self._patterns_lps(hour + HOUR * k / parts) for k in range(parts)], axis=0)
        )

    def _open_hour(self, hour: datetime) -> None:
        """Moves the forecast on to a new hour, and makes it anew if it is due or has run out."""
        passed, self._hour, self._samples = (hour - self._hour) // HOUR, hour, []
        self._leaked_l = np.zeros(len(self.model.zones))
        if 0 < passed < len(self._shares) and hour.hour % FORECAST_EVERY_HOURS:
            self._shares, self._spreads = self._shares[passed:], self._spreads[passed:]
        else:
            self._shares = self._shares_after(passed)
            self._forecast(FORECAST_EVERY_HOURS + 1)

    def _shares_after(self, hours: int) -> Floats:
        return self._shares[min(max(hours, 0), len(self._shares) - 1) :]

    def _forecast(self, hours: int) -> None:
        before = self._shares[0]
        self._shares, self._spreads = self.forecaster.ahead(self._hour, hours)
        self.estimator.rebase(before, self._shares[0])

    def _note_level_errors(self, is_next_hour: bool) -> None:
        before, self._corrections_m = self._corrections_m, self.estimator.corrections_m
        if before is not None and is_next_hour:
            squares = np.minimum(np.abs(self._corrections_m - before), LARGEST_LEVEL_ERROR_M) ** 2
            old = self.level_errors_m**2
            self.level_errors_m = np.sqrt(old + LEVEL_ERROR_WEIGHT * (squares - old))

    def _close_hour(self) -> None:
        """Learns from the mean estimated demand of the hour that has ended."""
        seconds = np.array([sample[0] for sample in self._samples])
        if seconds.sum() < LEAST_OBSERVED_S:
            return
        assert self._last is not None
        scales, patterns = (np.array([sample[k] for sample in self._samples]) for k in (1, 2))
        weights, usual = seconds[:, None] * patterns + 1e-12, self.hourly_patterns_lps(self._hour)
        shares = (weights * scales).sum(axis=0) / weights.sum(axis=0)
        drawn_lps = shares * usual + self._leaked_l / seconds.sum()
        self.learn(self._hour, drawn_lps, self._last.demands_seen)
        self._learned_hours.append((self._hour, drawn_lps))
        departure = shares - self._shares[0]
        self._products = PERSISTENCE_MEMORY * self._products + self._departure * np.array(
            [departure, self._departure]
        )
        self._departure = departure

    def learn(self, hour: datetime, demands_lps: Floats, watched: Flags | None = None) -> None:
        """Takes in each zone's mean draw in a past hour, with its leaks; NaN if it is not known.

        Only the `watched` zones, by default all, are checked for bursts.
        """
        self.forecaster.remember(hour, demands_lps)
        self._watch(hour, demands_lps, watched)
        if self._watched is not None:
            self._watched[hour] = watched
            self._watched = self._watched if len(self._watched) <= FIRST_HOURS else None

    def _watch(self, hour: datetime, demands_lps: Floats, watched: Flags | None) -> None:
        moment, usual = hour_of(self.calendar, hour, 0, 0), self.hourly_patterns_lps(hour)
        for zone in np.flatnonzero(~np.isnan(demands_lps) & (True if watched is None else watched)):
            self._watches[zone].add(
                moment._replace(demand_lps=demands_lps[zone], pattern_lps=usual[zone])
            )
        self._withdraw_echoes()

    def _withdraw_echoes(self) -> None:
        """Of the metered bursts, which tell their start and size better."""
        for watch in self._watches if self._metered else ():
            for burst in watch.bursts[::-1]:
                near = (m for m in self._metered if abs(m.since - burst.since) <= SAME_WITHIN)
                if any(near) or any(each.zone == burst.zone for each in self._metered):
                    watch.withdraw(burst)
