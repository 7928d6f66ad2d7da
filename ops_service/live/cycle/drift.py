"""Whether the network has moved far enough from its plan to plan again before the hour."""

from __future__ import annotations

from datetime import UTC, datetime, time, timedelta

import numpy as np

from ops_service.live.sensing.operating_accounts import OperatingAccounts
from ops_service.site.site import Site
from ops_service.store.records import PlanRecord
from simulator_twin.estimation.estimate import Estimate

LEAST_DRIFT_M = 0.03
"""Three times the usual noise of a level, so that noise alone brings no new plan."""


def drift(site: Site, estimate: Estimate | None, record: PlanRecord | None) -> str | None:
    """The reason to plan again, if there is one."""
    if estimate is None or record is None:
        return None
    return _level_drift(site, estimate, record) or _pressure_drift(site, estimate, record)


def licence_drift(
    site: Site, accounts: OperatingAccounts, estimate: Estimate | None, record: PlanRecord | None
) -> str | None:
    """A source has given more than planned, so that the plan would pass today's licence."""
    if estimate is None or record is None:
        return None
    plan, local = record.plan, estimate.at.astimezone(site.zone)
    midnight = datetime.combine(local.date() + timedelta(days=1), time(), site.zone)
    span_s = record.elapsed_s(estimate.at), record.elapsed_s(midnight.astimezone(UTC))
    seconds = np.diff(np.clip(plan.times_s, *span_s))
    known = {each.asset for each in plan.shortfalls if each.limit == "daily_licence"}
    for use in plan.sources:
        keys = site.keys.sources.get(use.id)
        if keys and keys.daily_licence_m3 is not None and use.id not in known:
            to_come_m3 = seconds @ use.flows_lps[:-1] / 1000
            if (
                to_come_m3
                and accounts.drawn_today_m3(use.id, estimate.at) + to_come_m3
                > keys.daily_licence_m3
            ):
                return f"the licence of source {use.id}"
    return None


def _level_drift(site: Site, estimate: Estimate, record: PlanRecord) -> str | None:
    tanks, limits, now_s = site.network.tanks, site.limits, record.elapsed_s(estimate.at)
    if not tanks:
        return None
    planned = np.array(
        [[record.plan.level_at(tank.id, now_s + s) for tank in tanks] for s in range(0, 3601, 900)]
    )
    gaps = estimate.levels_m - planned[0]
    # The nearer the plan is about to go to a limit, the less drift toward it will do.
    below = planned.min(axis=0) - limits.low_levels_m
    above = np.where(limits.may_fill, np.inf, limits.high_levels_m - planned.max(axis=0))
    allowed = np.clip(
        np.where(gaps < 0, below, above) / 3, LEAST_DRIFT_M, site.keys.planning.drift_m
    )
    excess = np.abs(gaps) - 2 * estimate.level_spreads_m - allowed
    return f"drift of tank {tanks[excess.argmax()].id}" if excess.max() > 0 else None


def _pressure_drift(site: Site, estimate: Estimate, record: PlanRecord) -> str | None:
    """A pressure has used up half of the least room that the plan foresaw anywhere."""
    consumers = site.network.consumers
    foreseen = [margin.amount for margin in record.plan.margins if margin.limit == "low_pressure"]
    if not foreseen or min(foreseen) <= 0:
        return None
    room = estimate.pressures_m[consumers] - site.limits.min_pressures_m
    room = np.where(estimate.supplied, room, np.inf)
    if room.min() >= min(min(foreseen) / 2, 3.0):
        return None
    return f"drift of the pressure at {site.network.node_ids[consumers[room.argmin()]]}"
