"""Freezes the present state into the problem that one cycle solves."""

from __future__ import annotations

import asyncio
import math
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta

import numpy as np

from ops_service.live.cycle.outage_reserves import (
    burst_reserves_m,
    outage_reserves_m,
    reserves_by_pump,
    usual_levels_m,
    within_reach_m,
    zones_short_of_pumping,
)
from ops_service.live.cycle.planner_inputs import planner_inputs, scheduled_valves
from ops_service.live.cycle.pressure_doubts import pressure_doubts_m
from ops_service.live.cycle.safety_margins import limits_with_margins, usual_behaviour
from ops_service.live.orders.orders import Orders
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.combined import PlannerInputs
from ops_service.planning.devices import Device
from ops_service.planning.pumps.problem import Hold
from ops_service.site.problems.planning import pump_problem, with_holds
from ops_service.site.site import Site
from ops_service.store.records import PlanRecord
from simulator_twin.arrays import Floats
from simulator_twin.network.elements import DAY_S, HOUR_S
from simulator_twin.network.model import Action, Conditions, file_times_s

# These were chosen by judgement.
VERIFY_STEP_S = 300
"""The longest hydraulic step on which a live plan is verified."""
END_BAND_SHARE = 0.35
"""The height of the band in which a tank should end, as a share of the range between its limits."""
BAND_BELOW_END = 0.6
"""The share of that band that lies below the site's end level, where the limits leave room."""
LEAST_END_HEADROOM = 0.05
"""The band stays at least this share of the range below the high level."""
END_TOLERANCE_M = 0.5
"""Ending up to this far below the band is no shortfall: many later plans can still correct it."""


async def prepare(site: Site) -> None:
    """Makes, off the event loop, the studies that `freeze` needs. It is slow only once."""
    for study in (usual_behaviour, usual_levels_m, reserves_by_pump, zones_short_of_pumping):
        await asyncio.to_thread(study, site)


def prepare_state(live_state: LiveState) -> None:
    """The slow parts of a snapshot. Call it off the event loop, while the twin's turn is held."""
    live_state.twin.demands_ahead(live_state.site.keys.planning.horizon_hours + 27)
    _pressure_doubts_m(live_state)


def _pressure_doubts_m(live_state: LiveState) -> Floats:
    learner = live_state.learner
    return pressure_doubts_m(live_state.site, learner.parameters, learner.known)


def freeze(
    site: Site,
    live_state: LiveState,
    orders: Orders,
    previous: PlanRecord | None,
    peak_paid_kw: float,
    with_crews: bool = False,
) -> PlannerInputs:
    """`with_crews` also looks for better settings of the hand-operated valves."""
    estimate = live_state.estimate
    assert estimate is not None
    network, start = site.network, estimate.at
    # Plans end at the same clock time for a whole day. A horizon that slid along would put off
    # the pumping to its end each hour anew, and change its mind about it each hour too.
    least_s = site.keys.planning.horizon_hours * HOUR_S
    horizon_s = next(t for t in _each_day(site, start, network.times.start_clock_s) if t >= least_s)
    conditions, spreads = present_conditions(site, live_state, horizon_s)
    pumps, stuck = [], []
    for pump in site.pump_rules:
        rules, lost = (
            live_state.pump_rules(pump, start),
            live_state.left_out.get(Device("pump", pump)),
        )
        if lost is None:
            holds = [
                (hold.start, hold.end, hold.value) for hold in orders.holds if hold.pump == pump
            ]
            pumps.append(with_holds(site, rules, start, horizon_s, holds))
        elif lost.value is not None:  # it is given too, so that it binds the own rules' run as well
            stuck.append(Action(0, "pump_speed", pump, lost.value))
            pumps.append(replace(rules, holds=(Hold(0, horizon_s, lost.value),)))
    conditions = replace(conditions, given=tuple(stuck))
    prices = orders.prices.tariff.prices(network, start, horizon_s, peak_paid_kw)
    pumps += scheduled_valves(site, live_state, orders.holds, horizon_s)
    operating = live_state.accounts.limits(start, horizon_s)
    problem = pump_problem(site, conditions, prices, tuple(pumps), operating)
    seen = live_state.twin.level_errors_m, live_state.pressure_shortfalls_m()
    limits = limits_with_margins(site, estimate, spreads, *seen, _pressure_doubts_m(live_state))
    kept = np.zeros(len(network.tanks))
    if site.keys.rotation and live_state.supply.availability.is_short:
        limits = replace(limits, firm_pressure_margins_m=0.0)
    else:
        stopped = [action.target for action in stuck if not action.value]
        at_risk = zones_short_of_pumping(site) & live_state.twin.high_demand_zones()
        for_bursts = burst_reserves_m(site, at_risk | live_state.twin.new_burst_zones())
        kept = np.maximum(outage_reserves_m(site, stopped), for_bursts)
        limits = replace(limits, outage_reserves_m=within_reach_m(site, kept, estimate.levels_m))
    room = limits.high_levels_m - limits.low_levels_m
    # With a fixed end level, each forecast error would be pumped back at any price. In a band
    # the plan settles where water is worth what it costs, which is about the site's end level.
    highest = limits.high_levels_m - np.maximum(limits.headrooms_m, LEAST_END_HEADROOM * room)
    lowest = np.minimum(
        problem.end_levels_m - BAND_BELOW_END * END_BAND_SHARE * room,
        highest - END_BAND_SHARE * room,
    )
    lowest = np.maximum(lowest, limits.low_levels_m + np.maximum(limits.reserves_m, kept))
    midnights = list(_each_day(site, start, 0))
    problem = replace(
        problem,
        limits=limits,
        end_levels_m=np.where(limits.may_empty, -np.inf, lowest),
        end_bands_m=np.clip(highest - lowest, 0, END_BAND_SHARE * room),
        end_tolerance_m=END_TOLERANCE_M,
        horizon_s=horizon_s,
        offset_s=(DAY_S - midnights[0]) % problem.step_s,
        midnights_s=tuple(t for t in midnights if t < horizon_s),
        previous=tuple(site.known(_carry_over(previous, start, horizon_s))),
        steadiness=site.keys.planning.steadiness,
        soft_margins=True,
        fills=usual_behaviour(site).fills,
        verify_step_s=VERIFY_STEP_S,
    )
    return planner_inputs(site, live_state, problem, orders, spreads, with_crews)


def present_conditions(
    site: Site, live_state: LiveState, horizon_s: int
) -> tuple[Conditions, Floats]:
    """The estimate and the forecast; and the forecast's spread, by hour and zone."""
    estimate, network, hours = live_state.estimate, site.network, math.ceil(horizon_s / HOUR_S) + 1
    assert estimate is not None
    scales, spreads = live_state.twin.demands_ahead(hours)
    conditions = Conditions(
        levels_m=dict(
            zip((tank.id for tank in network.tanks), estimate.levels_m.tolist(), strict=True)
        ),
        positions=estimate.positions,
        file_times_s=file_times_s(network, estimate.at, hours, site.zone),
        demand_scales=scales,
        demand_offset_s=int(estimate.at.timestamp()) % HOUR_S,
        hydrants_lps=estimate.hydrants_lps,
        owed_m3=estimate.owed_m3,
        mains=estimate.mains,
    )
    return conditions, spreads


def _each_day(site: Site, start: datetime, clock_s: int) -> list[int]:
    """Seconds from `start` to a local clock time on each of the next days."""
    midnight = datetime.combine(start.astimezone(site.zone), time(), site.zone)
    moments = (
        (midnight + timedelta(days=day, seconds=clock_s)).astimezone(UTC) for day in range(6)
    )
    return [int((moment - start).total_seconds()) for moment in moments if moment > start]


def _carry_over(previous: PlanRecord | None, start: datetime, horizon_s: int) -> tuple[Action, ...]:
    """The last plan on the new clock, its final day repeated where it ends too soon."""
    if previous is None or not 0 <= previous.elapsed_s(start) < DAY_S:
        return ()
    plan, shift = previous.plan, int(previous.elapsed_s(start))
    last_day = plan.horizon_s - DAY_S
    repeated = [replace(a, at_s=max(a.at_s, last_day)) for a in plan.actions]
    actions = [
        *plan.actions,
        *(replace(a, at_s=a.at_s + day * DAY_S) for day in (1, 2) for a in repeated),
    ]
    return tuple(replace(a, at_s=a.at_s - shift) for a in actions if a.at_s - shift < horizon_s)
