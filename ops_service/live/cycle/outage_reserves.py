"""The water that a tank keeps against the loss of a pump that has no standby, and in a burst.

A cheap plan runs a tank lower than the PLCs' own rules do. If its only pump then trips, or a burst
grows, the tank empties sooner than it would have with no service at all.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache

import numpy as np

from ops_service.live.cycle.safety_margins import MAX_SOLVES, USUAL_DAYS, usual_behaviour
from ops_service.site.site import Site
from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.elements import DAY_S, HOUR_S
from simulator_twin.network.graph.topology import find_stations
from simulator_twin.network.model import Action, Conditions
from simulator_twin.network.toolkit import SolverError

# These were chosen by judgement. A tank's room is the range between its low and high levels.
SAMPLE_S = 900
"""Simulated levels are read this often."""
DEMAND_ALLOWANCE = 1.15
"""A factor on the simulated fall, since the outage may come on a day of high demand."""
LEAST_DAILY_LOSS = 0.05
"""A tank that loses less than this share of its room in a day without the pump needs no reserve."""
LEAST_BAND = 0.2
"""This share of a tank's room is left above any reserve, for the pump to work in."""
REACHED_WITHIN = 0.08
"""A tank no further than this share of its room under its reserve is still held to the reserve."""
LEAST_DRAIN_M_PER_H = 0.02
"""A zone draws on a tank if doubling its demand would lower the tank faster than this."""
STRESS_FACTOR = 1.5
"""Pumps that keep a tank up at this factor on all demand have capacity to spare."""


def outage_reserves_m(site: Site, lost: Collection[str]) -> Floats:
    """By tank, above its low level. A reserve is there to be used while its pump is `lost`."""
    reserves, in_use = np.zeros((2, len(site.network.tanks)))
    for pump, own in reserves_by_pump(site).items():
        reserves, in_use = np.maximum(reserves, own), in_use + own * (pump in lost)
    return np.where(in_use > 0, 0.0, reserves)


def within_reach_m(site: Site, reserves_m: Floats, levels_m: Floats) -> Floats:
    """The reserves to hold from now on, by tank.

    Holding a tank to a reserve that it is well under would run its pump at once, at any price. Such
    a tank keeps only the lowest level of the own rules for now, and the plan's end level lifts it
    to the reserve in the cheapest hours.
    """
    usual, limits = usual_levels_m(site), site.limits
    if usual is None:
        return reserves_m
    slack = REACHED_WITHIN * (limits.high_levels_m - limits.low_levels_m)
    least = np.clip(usual.min(axis=0) - limits.low_levels_m, 0, reserves_m)
    return np.where(levels_m - limits.low_levels_m >= reserves_m - slack, reserves_m, least)


def burst_reserves_m(site: Site, zones: Collection[str]) -> Floats:
    """By tank: for those that these zones draw on, the least that the own rules usually keep."""
    usual, limits = usual_levels_m(site), site.limits
    drains = usual_behaviour(site).drains_m_per_h[:, [zone in zones for zone in site.model.zones]]
    if usual is None or not drains.size:
        return np.zeros(len(site.network.tanks))
    most = (1 - LEAST_BAND) * (limits.high_levels_m - limits.low_levels_m)
    is_drawn = drains.sum(axis=1) > LEAST_DRAIN_M_PER_H
    return np.asarray(is_drawn * np.clip(usual.min(axis=0) - limits.low_levels_m, 0, most))


@lru_cache(maxsize=4)
def zones_short_of_pumping(site: Site) -> set[str]:
    """Those that draw on a tank which high demand could drain with every pump running.

    Only such a tank must be kept up in advance. Any other can be refilled when it gets low.
    """
    drains = usual_behaviour(site).drains_m_per_h[_is_outrun(site)] > LEAST_DRAIN_M_PER_H
    return {zone for k, zone in enumerate(site.model.zones) if drains[:, k].any()}


def _is_outrun(site: Site) -> Flags:
    tanks, limits = site.network.tanks, site.limits
    room = limits.high_levels_m - limits.low_levels_m
    actions = [
        Action(0, "pump_speed", pump, site.pump_rules[pump].fastest) for pump in _in_service(site)
    ]
    halves = zip(tanks, (limits.low_levels_m + room / 2).tolist(), strict=True)
    start = Conditions(
        levels_m={tank.id: level_m for tank, level_m in halves},
        demand_scales=np.full((DAY_S // HOUR_S + 1, len(site.model.zones)), STRESS_FACTOR),
    )
    if not tanks or (levels := _levels_m(site, actions, DAY_S, start)) is None:
        return np.ones(len(tanks), bool)
    return np.asarray(levels[0] - levels.min(axis=0) > LEAST_DAILY_LOSS * room)


@lru_cache(maxsize=4)
def usual_levels_m(site: Site) -> Floats | None:
    """By time and tank, under the own rules."""
    return _levels_m(site, [], USUAL_DAYS * DAY_S, None) if site.network.tanks else None


@lru_cache(maxsize=4)
def reserves_by_pump(site: Site) -> dict[str, Floats]:
    """Enough for `planning.outage_hours`, but no more than the own rules ever hold."""
    outage_s, limits = round(site.keys.planning.outage_hours * HOUR_S), site.limits
    stations = find_stations(site.network, _in_service(site))
    lone = [own[0] for own in stations if len(own) == 1 and own[0] in site.tanks_fed]
    usual = usual_levels_m(site) if outage_s and lone else None
    if usual is None:
        return {}
    room = limits.high_levels_m - limits.low_levels_m
    most = np.minimum(usual.max(axis=0) - limits.low_levels_m, (1 - LEAST_BAND) * room).clip(0)
    lowest = np.maximum(usual.min(axis=0), limits.low_levels_m + LEAST_BAND * room)
    return {
        pump: np.minimum(DEMAND_ALLOWANCE * _drawdown_m(site, pump, lowest, outage_s), most)
        for pump in lone
    }


def _in_service(site: Site) -> list[str]:
    return [pump for pump in site.pump_rules if not site.pump_keys(pump).out_of_service]


def _drawdown_m(site: Site, pump: str, lowest_m: Floats, outage_s: int) -> Floats:
    """By tank: the most that it falls in an outage, with all its other feeders running."""
    tanks, places = site.network.tanks, site.tanks_fed[pump]
    others = {other for k in places for other in site.feeders[tanks[k].id].pumps} - {pump}
    speeds = {pump: 0.0} | {
        other: site.pump_rules[other].fastest * (not site.pump_keys(other).out_of_service)
        for other in sorted(others & site.pump_rules.keys())
    }
    actions = [Action(0, "pump_speed", name, speed) for name, speed in speeds.items()]
    start = Conditions(levels_m={tanks[k].id: float(lowest_m[k]) for k in places})
    levels, found = _levels_m(site, actions, DAY_S, start), np.zeros(len(tanks))
    if levels is None:  # what cannot be simulated is taken to be the worst
        found[places] = 0 if others else np.inf
        return found
    day, span = len(levels) - 1, max(outage_s // SAMPLE_S, 1)
    room, loss = site.limits.high_levels_m - site.limits.low_levels_m, levels[0] - levels[-1]
    # An outage may begin at any time and outlast the day, so the day repeats, lower each time.
    days = np.concatenate([levels[:-1] - n * loss for n in range(span // day + 2)])
    for k in places:
        if loss[k] > LEAST_DAILY_LOSS * room[k]:
            found[k] = max(days[t, k] - days[t : t + span + 1, k].min() for t in range(day))
    return found


def _levels_m(
    site: Site, actions: list[Action], duration_s: int, start: Conditions | None
) -> Floats | None:
    """At even times. From a given `start`, tanks go on falling below their floors."""
    deep = [tank.id for tank in site.network.tanks] if start else []
    engine = Engine(site.model, start, deep_tanks=deep)
    engine.max_solves = MAX_SOLVES
    try:
        return engine.run(actions, duration_s).levels_at(np.arange(0, duration_s + 1, SAMPLE_S))
    except SolverError:
        return None
