"""A site's valves, with their ranges, and its pressure and rotation problems."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ops_service.planning.pressure.problem import BY_LOSS, PressureProblem, Valve
from ops_service.planning.rotation.problem import Allowance, Preferences, RotationProblem
from ops_service.site.errors import SiteError
from ops_service.site.schema.valves import Rotation
from ops_service.site.site import Site
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import DAY_S, HOUR_S
from simulator_twin.network.valve_curve import ValveCurve

FAIRNESS_WITHOUT_FLOOR = 0.3
"""The default `RotationProblem.fairness` where no least share protects the worst-served consumer.
Chosen by judgement.
"""
USUAL_PREFERENCES = Preferences(same_hours=0.3, waking=0.3, stagger=0.6, per_operation=0.005)
"""What each `prefer_` key stands for at 1. Chosen by judgement."""


@lru_cache(maxsize=4)
def _usual_day(site: Site) -> Trace:
    return Engine(site.model).run([], DAY_S)


@lru_cache(maxsize=50_000)
def valve(site: Site, name: str) -> Valve:
    keys, own, network = site.keys.valves, site.valve_keys(name), site.network
    link = network.links[name]
    kind, points = network.link_kinds[link], own.curve or keys.curve
    curve = ValveCurve(tuple(points)) if points else ValveCurve()
    if kind in BY_LOSS:
        narrowest, widest = own.range or (keys.min_open_percent, 100.0)
        return Valve(name, kind, curve.loss(widest), curve.loss(narrowest), curve)
    least, most = own.range or (
        0.0,
        max(_useful_setting(site, link), network.initial_positions[link]),
    )
    return Valve(name, kind, least, float(most), curve)


def _useful_setting(site: Site, link: int) -> float:
    """Past this, the setting makes no difference on an ordinary day."""
    network, day = site.network, _usual_day(site)
    kind, (inlet, outlet) = network.link_kinds[link], network.link_ends[link]
    if kind == "fcv":
        return float(np.ceil(2 * np.abs(day.field("flows")[:, link]).max() + 1))
    if kind in ("pcv", "gpv"):
        return 100.0
    regulated = inlet if kind == "psv" else outlet
    return float(
        max(np.ceil(day.field("heads")[:, inlet].max() - network.elevations_m[regulated]), 1)
    )


def pressure_problem(site: Site) -> PressureProblem:
    keys = site.keys.pressure
    if keys is None or not keys.valves:
        raise SiteError(
            f"{site.path}: pressure.valves: list the valves or pipes to set; "
            "`waterops site-valves` proposes some"
        )
    valves = tuple(valve(site, name) for name in keys.valves)
    return PressureProblem(valves, keys.objective, keys.mode == "hourly", variants=True)


def rotation_keys(site: Site) -> Rotation:
    if site.keys.rotation is None:
        raise SiteError(f"{site.path}: rotation: add this section, with available_share")
    return site.keys.rotation


def rotation_problem(site: Site) -> RotationProblem:
    keys = rotation_keys(site)
    volume, share = keys.available_m3_per_day, keys.available_share
    fairness = 0.0 if keys.min_share else FAIRNESS_WITHOUT_FLOOR
    return RotationProblem(
        (Allowance(1.0 if share is None else share) if volume is None else Allowance(0.0, volume),),
        counts_leakage=volume is not None,
        min_share=keys.min_share,
        max_outage_s=min(keys.max_outage_hours, 10_000) * HOUR_S,
        min_supply_s=keys.min_supply_hours * HOUR_S,
        max_operations=keys.max_operations,
        priority=tuple(keys.priority),
        fairness=fairness if keys.fairness is None else keys.fairness,
        clock_s=site.network.times.start_clock_s,
        refill_s=keys.refills_s,
        preferences=_preferences(keys),
    )


def _preferences(keys: Rotation) -> Preferences:
    """Without inlets a rotation is a study, in which only the keys that are given count."""
    default, usual = float(any(zone.inlets for zone in keys.zones.values())), USUAL_PREFERENCES

    def weight(given: float | None) -> float:
        return default if given is None else given

    return Preferences(
        usual.same_hours * weight(keys.prefer_same_hours),
        usual.waking * weight(keys.prefer_waking_hours),
        usual.stagger * weight(keys.prefer_staggered),
        usual.per_operation * weight(keys.prefer_few_operations),
        (HOUR_S * keys.waking_hours[0], HOUR_S * keys.waking_hours[1]),
    )
