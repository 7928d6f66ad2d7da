"""Poses a site's planning problem for a day that starts from the network file's own state."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta
from functools import lru_cache
from typing import Literal, get_args

import numpy as np

from ops_service.planning.combined import PlannerInputs
from ops_service.planning.costs.tariff import Prices
from ops_service.planning.hourly_simulation import Scenario
from ops_service.planning.operating.limits import OperatingLimits
from ops_service.planning.pressure.problem import Objective, PressureProblem
from ops_service.planning.pressure.siting import SitingProblem
from ops_service.planning.pumps.problem import Hold, PumpProblem, PumpRules
from ops_service.site.errors import SiteError
from ops_service.site.problems.operating import operating_limits, start_costs, unused_readings
from ops_service.site.problems.valves import pressure_problem, rotation_problem, valve
from ops_service.site.site import Site
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.elements import DAY_S
from simulator_twin.network.graph.topology import series_paths
from simulator_twin.network.model import Conditions, file_start

Planner = Literal["pumps", "pressure", "rotation", "response", "all"]
LATER_PLANNERS_SHARE = 0.01
"""The share of a rotation's water that is kept back when valves or pumps are planned after it.
Chosen by judgement.
"""


def offline_start(site: Site, day: datetime | None = None) -> datetime:
    """The file's clock time on the given day, else on the first that the site has dates for."""
    keys = site.keys
    dated = [hold.start for own in keys.pumps.each.values() for hold in own.holds]
    windows = (window.start for station in keys.stations.values() for window in station.windows)
    dated += [start for start in windows if isinstance(start, datetime)]
    readings = [datetime.combine(s.drawn.on, time(12)) for s in keys.sources.values() if s.drawn]
    if day is None and not site.price_series:
        day = min(map(site.in_utc, dated or sorted(readings)[-1:]), default=None)
    if day is None and not site.price_series:
        return file_start(site.network, site.zone)
    first = site.price_series[0].start if day is None else site.in_utc(day)
    midnight = datetime.combine(first.astimezone(site.zone), time(), site.zone)
    start = midnight + timedelta(seconds=site.network.times.start_clock_s)
    return (start + timedelta(days=day is None and start < first)).astimezone(UTC)


def offline_problem(site: Site, start: datetime, days: int = 1) -> PumpProblem:
    """One day repeats. More do not."""
    horizon_s = days * DAY_S
    prices = site.tariff.prices(site.network, start, horizon_s, from_file_start=True)
    pumps = tuple(with_holds(site, rules, start, horizon_s) for rules in site.pump_rules.values())
    operating = operating_limits(site, start, horizon_s)
    pumps += tuple(site.valve_rules.values())
    problem = pump_problem(site, Conditions(), prices, pumps, operating)
    if days > 1:
        first_s = DAY_S - site.network.times.start_clock_s
        problem = replace(
            problem, horizon_s=horizon_s, midnights_s=tuple(range(first_s, horizon_s, DAY_S))
        )
    return replace(problem, notices=(*problem.notices, *unused_readings(site, start)))


def offline_inputs(site: Site, planner: Planner, day: datetime | None = None) -> PlannerInputs:
    if planner not in get_args(Planner):
        raise SiteError(f"there is no planner {planner!r}; use {', '.join(get_args(Planner))}")
    pumps, keys = offline_problem(site, offline_start(site, day)), site.keys
    if planner in ("pressure", "rotation", "response"):  # the pumps stay on their own rules
        pumps = replace(pumps, pumps=(), end_levels_m=pumps.end_levels_m - np.inf, index_floor=None)
        pumps = replace(pumps, operating=pumps.operating.prices_alone())
    pressure = rotation = None
    if planner == "pressure" or (planner == "all" and keys.pressure and keys.pressure.valves):
        pressure = pressure_problem(site)
    if planner == "rotation" or (planner == "all" and keys.rotation):
        rotation = rotation_problem(site)
        if pumps.pumps or pressure:  # they move the pressures, and so what is used and lost
            rotation = replace(rotation, reserve=LATER_PLANNERS_SHARE)
    if (pressure or rotation) and not len(site.network.consumers):
        raise SiteError(
            f"{site.path}: network: no junction has a demand, so there is none to serve"
        )
    return PlannerInputs(pumps, pressure, rotation)


def siting_problem(site: Site, count: int, objective: Objective | None) -> SitingProblem:
    keys, network = site.keys, site.network
    if objective is None and keys.pressure and "objective" in keys.pressure.model_fields_set:
        objective = keys.pressure.objective
    objective = objective or ("leakage" if keys.leakage.coefficient_lps_per_km else "reliability")
    pipes = tuple(
        valve(site, name)
        for link, name in enumerate(network.link_ids)
        if network.link_kinds[link] == "pipe"
        and network.initial_positions[link]
        and link not in network.ruled_links
    )
    if count > (paths := len(set(series_paths(network)[[network.links[p.id] for p in pipes]]))):
        raise SiteError(f"{site.path}: the network has places for {paths} valves; lower --count")
    scenario = Scenario(site.model, Conditions(), site.limits)
    return SitingProblem(scenario, PressureProblem(pipes, objective), count)


def pump_problem(
    site: Site,
    conditions: Conditions,
    prices: Prices,
    pumps: tuple[PumpRules, ...],
    operating: OperatingLimits,
) -> PumpProblem:
    reliability = site.keys.reliability
    idle = (site.network.tanks[k].id for k in np.flatnonzero(site.idle_tanks))
    return PumpProblem(
        site.model,
        conditions,
        site.limits,
        prices,
        pumps,
        end_levels_m(site),
        step_s=60 * site.keys.pumps.step_minutes,
        index_floor=(reliability.index, reliability.floor or 0.0) if reliability.index else None,
        age_hours=reliability.age_hours,
        operating=operating,
        start_costs=start_costs(site),
        notices=tuple(
            f"nothing can fill or drain tank {tank}, so it is held to no limit" for tank in idle
        ),
    )


@lru_cache(maxsize=4)
def end_levels_m(site: Site) -> Floats:
    """Where each tank should be a whole number of days after the file's start."""
    levels = np.array([tank.initial_level_m for tank in site.network.tanks])
    if site.keys.pumps.end_level == "rules":
        levels = Engine(site.model).run([], DAY_S).levels_m[-1]
    levels = np.where(site.limits.may_empty, -np.inf, levels - site.keys.pumps.end_level_slack_m)
    return np.array(
        [
            h if own.end_level_m is None else own.end_level_m
            for h, own in zip(levels, site.tank_keys, strict=True)
        ]
    )


def with_holds(
    site: Site,
    rules: PumpRules,
    start: datetime,
    horizon_s: int,
    more: Iterable[tuple[datetime, datetime, float]] = (),
) -> PumpRules:
    """Adds the site's holds, and more. Later ones win, and being out of service beats all."""
    own = site.pump_keys(rules.id)
    spans = [(site.in_utc(hold.start), site.in_utc(hold.end), hold.speed) for hold in own.holds]
    holds = [
        Hold(int((begin - start).total_seconds()), int((end - start).total_seconds()), speed)
        for begin, end, speed in [*spans, *more]
    ]
    holds += [Hold(0, horizon_s, 0.0)] * own.out_of_service
    return replace(rules, holds=tuple(h for h in holds if h.until_s > 0 and h.from_s < horizon_s))
