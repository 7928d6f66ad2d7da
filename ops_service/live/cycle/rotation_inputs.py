"""Poses the rotation of a live plan: the water for each day, and the timetables that stand."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from ops_service.live.orders.orders import Orders
from ops_service.live.orders.timetables import as_draft
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.combined import PlannerInputs
from ops_service.planning.devices import Device
from ops_service.planning.hourly_simulation import Scenario
from ops_service.planning.rotation.problem import Allowance
from ops_service.planning.rotation.upkeep import Standing
from ops_service.planning.supply_timetable import midnight_from
from ops_service.site.problems.valves import rotation_problem
from ops_service.site.site import Site
from simulator_twin.network.elements import DAY_S, HOUR_S
from simulator_twin.network.model import file_times_s, local_clock_s

# These were chosen by judgement.
LATE_SHARE = 1 / 3
"""The reserve is of this last part of a day's water, in which errors can no longer be made good."""
LOST_S = 2 * HOUR_S
"""An inlet that does not answer is not counted on for so long."""
SETTLED_S = 180
"""A move of an inlet that is this near might be made before the new plan is ready."""


def with_rotation(
    inputs: PlannerInputs, site: Site, live_state: LiveState, orders: Orders
) -> PlannerInputs:
    supply, keys, estimate = live_state.supply, site.keys.rotation, live_state.estimate
    if not (keys and estimate and supply.availability.is_short and supply.account.zones):
        return inputs
    start, zones, problem = estimate.at, site.model.supply_zones, inputs.pumps
    timetables, held_s = orders.timetables, _held_open_s(site, live_state, orders, start)
    spared = [
        name
        for name, zone in zones.items()
        if not zone.inlets
        or name in site.never_cut_zones
        or any(from_s <= 0 and until_s > 2 * DAY_S for from_s, until_s in held_s[name])
    ]
    end = start + timedelta(seconds=problem.horizon_s)
    ends_mid_day, day_shares = midnight_from(end, site.zone) != end, _day_shares(live_state, inputs)
    if len(day_shares) > 1 and not ends_mid_day:
        day_shares[-1] = 1
    offline = rotation_problem(site)
    room_s = offline.max_outage_s - max(offline.refill_s.values(), default=0)
    rotation = replace(
        offline,
        allowances=supply.allowances(start, day_shares),
        counts_leakage=supply.availability.share is None,
        always_on=tuple(spared),
        midnights_s=problem.midnights_s or (),
        ends_mid_day=ends_mid_day,
        past=supply.account.zones,
        reserve=LATE_SHARE * keys.reserve_share,
        clock_s=local_clock_s(start, site.zone),
        leeway_s=60 * min(keys.leeway_minutes, room_s // 240),
    )

    midnight_s = (midnight_from(start + timedelta(seconds=1), site.zone) - start).total_seconds()
    offset_s = problem.conditions.demand_offset_s
    first_hour = math.ceil((midnight_s + offset_s) / HOUR_S)
    tomorrow_s = first_hour * HOUR_S - offset_s
    conditions = replace(
        problem.conditions,
        file_times_s=file_times_s(
            site.network, start + timedelta(seconds=tomorrow_s), 25, site.zone
        ),
        demand_scales=live_state.twin.demands_ahead(first_hour + 25)[0][first_hour:],
        demand_offset_s=0,
        given=[replace(each, at_s=each.at_s - tomorrow_s) for each in problem.conditions.given],
    )
    notice_s = round(60 * site.keys.dispatch.crew_notice_minutes)
    by_hand = {
        name: any(site.wiring.is_by_hand(Device("valve", inlet)) for inlet in zone.inlets)
        for name, zone in zones.items()
    }
    standing = Standing(
        start,
        site.zone,
        str(supply.availability),
        timetables.published and as_draft(timetables.published),
        timetables.draft and as_draft(timetables.draft),
        Scenario(problem.model, conditions, problem.limits, DAY_S),
        tomorrow_s,
        Allowance(supply.availability.share or 0.0, supply.availability.m3_per_day or 0.0),
        timetables.moves,
        {name: SETTLED_S + notice_s * is_by_hand for name, is_by_hand in by_hand.items()},
        held_s,
    )
    return replace(inputs, rotation=rotation, standing=standing)


def _held_open_s(
    site: Site, live_state: LiveState, orders: Orders, start: datetime
) -> dict[str, list[tuple[float, float]]]:
    """By zone: when a hold keeps one of its inlets open, or one cannot be commanded."""
    found: dict[str, list[tuple[float, float]]] = {}
    for name, zone in site.model.supply_zones.items():
        holds = (
            h for h in orders.holds if h.kind == "valve" and h.value and h.target in zone.inlets
        )
        found[name] = [
            ((h.start - start).total_seconds(), (h.end - start).total_seconds()) for h in holds
        ]
        for device in (Device("valve", inlet) for inlet in zone.inlets):
            if device in live_state.left_out:
                is_for_good = site.wiring.why_not_writable(device)
                found[name].append((0, math.inf if is_for_good else LOST_S))
    return found


def _day_shares(live_state: LiveState, inputs: PlannerInputs) -> list[float]:
    """By calendar day: the share of its demand that lies in the plan."""
    problem = inputs.pumps
    midnights, offset_s = problem.midnights_s or (), problem.conditions.demand_offset_s
    hours = -(-(problem.horizon_s + offset_s) // HOUR_S)
    demands = live_state.twin.patterns_ahead(hours)[1].sum(axis=1) + 1e-9
    one_day = demands[:24].sum()
    demands[0] *= 1 - offset_s / HOUR_S
    days = np.searchsorted(midnights, np.arange(hours) * HOUR_S - offset_s, side="right")
    shares = np.minimum(np.bincount(days, demands, len(midnights) + 1) / one_day, 1)
    shares[1:-1] = 1
    return [float(each) for each in shares]
