"""Runs each hour twice on the same model and demands: as it really went, and the other way.

Both runs share the model's errors, so these mostly cancel in the difference. What is left is
measured by doing so on several models, drawn from all that fit the readings.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ops_service.planning.value import Value
from ops_service.savings.hour_log import HourLog
from ops_service.site.problems.operating import operating_limits
from ops_service.site.site import Site
from ops_service.store.twin_records import SavingHour, Usage
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.learning.knowledge import Knowledge
from simulator_twin.learning.parameters import Parameters
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Action, Conditions, Model, file_start, file_time_s
from simulator_twin.network.running_positions import usual_open_position
from simulator_twin.network.toolkit import SolverError

# Chosen by judgement.
MODELS, MODELS_IF_LARGE, LARGE_NODES = 8, 4, 1500
STEP_S, MAX_SOLVES = 600, 3000
"""The longest hydraulic step, and the most solves in an hour."""
DEMAND_DOUBT = 0.02
"""The standard deviation of a zone's inferred demand in an hour, as a share."""


class Carried(Value):
    """What one model's runs take from an hour into the next."""

    levels_m: dict[str, float] = {}
    """Of the other run, as are the positions. Empty if it must start afresh."""
    positions: dict[str, float] = {}
    month: str = ""
    peaks_kw: tuple[float, float] = (0.0, 0.0)
    """In that month: the actual, and the other's."""


@dataclass(frozen=True, eq=False)
class _Run:
    kwh: Floats
    """By pump, as are the costs."""
    costs: Floats
    powers_kw: Floats
    """By state and pump."""
    water: Usage
    levels_m: dict[str, float]
    positions: dict[str, float]


class Replicas:
    """It keeps its engines, so one serves for as long as `known` stands."""

    def __init__(
        self,
        site: Site,
        parameters: Parameters,
        known: Knowledge,
        version: int | None,
        uses_fitted_hours: bool = True,
    ) -> None:
        self._site, self._version = site, version
        central = Engine(known.model(parameters))
        self._patterns, self._network = central.zones, central.network
        fitted = zip(known.hours.tolist(), np.exp(known.departures), strict=True)
        self._fitted = dict(fitted) if uses_fitted_hours else {}
        count = MODELS if len(site.network.node_ids) < LARGE_NODES else MODELS_IF_LARGE
        # In opposite pairs, so that their mean is the learned model.
        draws = np.random.default_rng(0).normal(size=(count // 2, len(parameters)))
        draws = np.concatenate([draws, -draws]) @ np.linalg.cholesky(known.belief.covariance).T
        values = np.clip(known.belief.mean + draws, parameters.least, parameters.most)
        self._members = [
            _Member(site, parameters.model_at(each, known.lag_s, known.shut_pipes))
            for each in values
        ]

    def account(
        self, logs: Sequence[HourLog], carried: Sequence[Carried]
    ) -> list[tuple[SavingHour, list[Carried]]]:
        """For each hour, its row and what it leaves. `carried` is what the hour before left."""
        count, found = len(self._members), []
        carried = carried if len(carried) == count else [Carried()] * count
        scales = [self._scales(log) for log in logs]
        actuals = [
            [member.actual(log, each) for member, each in zip(self._members, own, strict=True)]
            for log, own in zip(logs, scales, strict=True)
        ]
        for log, own, runs in zip(logs, scales, actuals, strict=True):
            parts = zip(self._members, own, runs, carried, strict=True)
            actual, other, carried = zip(
                *(m.compare(log, s, run, c) for m, s, run, c in parts), strict=True
            )
            found.append((self._row(log, actual, other), list(carried)))
        return found

    def _scales(self, log: HourLog) -> Floats:
        """By model and zone. The fit has seen the hours after this one too, so it knows best."""
        hour, zones = int(log.start.timestamp()) // HOUR_S, self._site.model.zones
        if (scales := self._fitted.get(hour)) is None:
            at_s = file_time_s(self._network, log.start, self._site.zone)
            times_s = range(at_s, at_s + log.seconds, min(self._network.times.pattern_step_s, 300))
            cycle_s, patterns = self._network.times.cycle_s, self._patterns
            usual = np.mean(
                [patterns.unscaled_lps(t % cycle_s) if patterns else [] for t in times_s], 0
            )
            seen = np.array([log.demands_lps.get(zone, np.nan) for zone in zones])
            scales = np.where((usual > 0) & np.isfinite(seen), seen / np.maximum(usual, 1e-9), 1)
        doubts = np.random.default_rng(hour).normal(size=(len(self._members) // 2, len(zones)))
        return np.asarray(scales * (1 + DEMAND_DOUBT * np.concatenate([doubts, -doubts])))

    def _row(
        self, log: HourLog, actual: Sequence[Usage | None], other: Sequence[Usage | None]
    ) -> SavingHour:
        pairs = [(a, b) for a, b in zip(actual, other, strict=True) if a and b]
        is_compared = 2 * len(pairs) > len(actual)
        ours = _mean([a for a, _ in pairs] if is_compared else list(filter(None, actual)))
        theirs = _mean([b for _, b in pairs]) if is_compared else ours
        each = [
            (a, b) if a and b and is_compared else (ours, theirs)
            for a, b in zip(actual, other, strict=True)
        ]
        return SavingHour(
            start=log.start,
            end=log.end,
            comparison=log.comparison if is_compared else "none",
            actual=ours,
            other=theirs,
            metered_kwh=sum(kwh for kwh, _ in log.metered.values()) * any(actual),
            bill_differences=[round(bill(b) - bill(a), 5) for a, b in each],
            supply_differences_m3=[round(supplied_m3(b) - supplied_m3(a), 3) for a, b in each],
            model_version=self._version,
        )


def bill(usage: Usage) -> float:
    return usage.energy_cost + usage.water_cost + usage.peak_cost


def supplied_m3(usage: Usage) -> float:
    return usage.delivered_m3 + usage.stored_m3


def _mean(usages: Sequence[Usage]) -> Usage:
    names = Usage.model_fields if usages else ()
    return Usage(**{n: round(float(np.mean([getattr(u, n) for u in usages])), 5) for n in names})


class _Member:
    """One model."""

    def __init__(self, site: Site, model: Model) -> None:
        self._site, self._network = site, model.network
        self._engine = Engine(model.no_coarser_than(STEP_S))
        self._pumps = [pump.id for pump in model.network.pumps]
        self._ruled = [model.network.link_ids[link] for link in model.network.ruled_links]
        self._sources = operating_limits(site, file_start(model.network, site.zone), 0).sources
        self._metered_kwh = np.ones((2, len(self._pumps))) * 1e-3
        """By pump, in the hours in which it was metered: as read, and as modelled."""

    def actual(self, log: HourLog, scales: Floats) -> _Run | None:
        engine, links = self._engine, self._network.links
        self._begin(log, scales, log.levels_m, {})
        moves = [(0, *each) for each in log.positions.items()] + log.moves
        trace, taken = Trace(self._network, "demands", rows=16), set()
        try:
            for at_s, name, position in moves:
                if name in links:
                    engine.advance(min(at_s, log.seconds), trace)
                    taken.add(links[name])
                    engine.take_over(links[name])
                    engine.set_position(links[name], position)
            run = self._finish(log, trace)
        except SolverError:
            return None
        finally:
            for link in taken:
                engine.hand_back(link)
        for pump, (kwh, _) in log.metered.items():
            if pump in self._pumps:
                k = self._pumps.index(pump)
                self._metered_kwh[:, k] += kwh, run.kwh[k]
        return run

    def compare(
        self, log: HourLog, scales: Floats, actual: _Run | None, carried: Carried
    ) -> tuple[Usage | None, Usage | None, Carried]:
        """The actual and the other's. Either is None if it cannot be simulated."""
        month = f"{log.start.astimezone(self._site.zone):%Y-%m}"
        peaks_kw = carried.peaks_kw if month == carried.month else (0.0, 0.0)
        if actual is None:
            return None, None, Carried(month=month, peaks_kw=peaks_kw)
        ours, our_peak_kw = self._usage(actual, peaks_kw[0], log.metered)
        other = None if log.comparison == "none" else self._other(log, scales, carried)
        if other is None:
            peaks_kw = our_peak_kw, max(peaks_kw[1], our_peak_kw * (our_peak_kw > peaks_kw[0]))
            return ours, None, Carried(month=month, peaks_kw=peaks_kw)
        theirs, their_peak_kw = self._usage(other, peaks_kw[1], {})
        left = Carried(
            levels_m=other.levels_m,
            positions=other.positions,
            month=month,
            peaks_kw=(our_peak_kw, their_peak_kw),
        )
        return ours, theirs, left

    def _other(self, log: HourLog, scales: Floats, carried: Carried) -> _Run | None:
        network, engine, site = self._network, self._engine, self._site
        if afresh := log.restarts or not (carried.levels_m or carried.positions):
            running = {name: log.positions[name] for name in self._ruled if name in log.positions}
            positions = {n: p and usual_open_position(network, n) for n, p in running.items()}
            self._begin(log, scales, log.levels_m, positions)
        else:
            self._begin(log, scales, carried.levels_m, carried.positions)
        if afresh:
            engine.follow_timers(network.ruled_links)
        forced = [Action(0, "pump_speed", pump, speed) for pump, speed in log.forced.items()]
        engine.follow(site.known([*(a for a in log.advice if a.target not in log.forced), *forced]))
        try:
            return self._finish(log, Trace(network, "demands", rows=16))
        except SolverError:
            return None

    def _begin(
        self,
        log: HourLog,
        scales: Floats,
        levels_m: Mapping[str, float],
        positions: Mapping[str, float],
    ) -> None:
        engine, links = self._engine, self._network.links
        engine.conditions = Conditions(
            levels_m=levels_m,
            positions={name: each for name, each in positions.items() if name in links},
            file_times_s=(file_time_s(self._network, log.start, self._site.zone),),
            demand_scales=scales[None, :],
        )
        engine.restart()
        engine.max_solves = engine.solves + MAX_SOLVES

    def _finish(self, log: HourLog, trace: Trace) -> _Run:
        engine, network = self._engine, self._network
        engine.advance(log.seconds, trace)
        engine.solve(trace)
        steps_s, flows, prices = trace.steps_s, trace.field("flows"), log.prices
        if prices.per_kwh.shape[1] != len(self._pumps):
            raise SolverError("the hour was recorded with other pumps")
        water = Usage(
            water_cost=sum(
                s.cost_per_m3 * float(steps_s @ s.flows_lps(flows)) / 1000 for s in self._sources
            ),
            pumped_m3=trace.pumped_m3,
            delivered_m3=trace.delivered_m3,
            stored_m3=network.stored_m3(trace.levels_m[-1]) - network.stored_m3(trace.levels_m[0]),
            leaked_m3=float(steps_s @ trace.leakage_lps) / 1000,
        )
        return _Run(
            steps_s @ trace.power_kw / HOUR_S,
            prices.energy_costs(trace.times_s, trace.power_kw),
            trace.power_kw[steps_s > 0],
            water,
            dict(zip((t.id for t in network.tanks), engine.levels_m(), strict=True)),
            engine.positions(list(network.ruled_links)) if network.ruled_links else {},
        )

    def _usage(
        self, run: _Run, peak_paid_kw: float, metered: Mapping[str, tuple[float, float]]
    ) -> tuple[Usage, float]:
        """With the month's peak after it. Modelled powers are scaled to agree with the meters."""
        ratios = self._metered_kwh[0] / self._metered_kwh[1]
        kwh, costs = run.kwh * ratios, run.costs * ratios
        for k, pump in enumerate(self._pumps):
            kwh[k], costs[k] = metered.get(pump, (kwh[k], costs[k]))
        peak_kw = max(float((run.powers_kw @ ratios).max(initial=0)), peak_paid_kw)
        update = {
            "energy_cost": float(costs.sum()),
            "energy_kwh": float(kwh.sum()),
            "peak_cost": self._site.tariff.peak_charge_per_kw * (peak_kw - peak_paid_kw),
        }
        return run.water.model_copy(update=update), peak_kw
