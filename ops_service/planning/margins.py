"""Holds a simulated run against the limits: by asset, when it comes nearest and by how much."""

from __future__ import annotations

import math

import numpy as np

from ops_service.planning.limits import TANK_EDGE_M, Limits
from ops_service.planning.plan import Limit, Margin
from ops_service.planning.wording import counted
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import HOUR_S

# These were chosen by judgement.
PRESSURE_SLACK_M = 0.005
"""A pressure may pass its limit by this much before that is a shortfall."""
MAX_CONSUMERS_LISTED = 10
OTHER_CONSUMERS = "other consumers"
CUT_OFF_M = -1000
"""EPANET shows a pressure below this only where it forces a demand through a shut link."""
MAX_DEPTH_M = 10
"""A deeper shortfall counts as no worse than this: the consumer has no water either way."""


def clock(time_s: int) -> str:
    return f"+{time_s // HOUR_S}:{time_s % HOUR_S // 60:02d}"


def level_margins(trace: Trace, limits: Limits) -> list[Margin]:
    """One for each tank and limit. The first state is left out, as no plan can change it."""
    found = []
    for k, tank in enumerate(trace.network.tanks):
        levels = trace.levels_m[:, k]
        sides: list[tuple[Limit, Floats, bool]] = []
        if not limits.may_empty[k]:
            at_floor = limits.low_levels_m[k] <= tank.min_level_m
            sides.append(("low_level", levels - limits.low_levels_m[k], at_floor))
        if not limits.may_fill[k]:
            at_top = limits.high_levels_m[k] >= tank.max_level_m
            sides.append(("high_level", limits.high_levels_m[k] - levels, at_top))
        for limit, room, at_the_end in sides:
            worst = 1 + int(room[1:].argmin())
            broken = np.append(False, room[1:] < TANK_EDGE_M * 2 / 3)
            amount, unit = float(room[worst]), "m"
            lasting = max(int(trace.steps_s @ broken), 1) * bool(broken.any())
            side, end = ("low", "empty") if limit == "low_level" else ("high", "full")
            if lasting and at_the_end:  # a level cannot pass the tank's end, so time is the measure
                worst, amount, unit = int(broken.argmax()), -lasting / 60, "min"
                says = f"runs {end}, for {lasting / 60:.0f} min in all, first"
            elif lasting:
                amount = min(amount, -1e-4)
                says = f"is {-amount:.2f} m past its {side} level"
            else:
                says = f"comes within {amount:.2f} m of its {side} level"
            found.append(_margin(trace, "tank", tank.id, limit, worst, amount, unit, lasting, says))
    return found


def end_margins(trace: Trace, end_levels_m: Floats, tolerance_m: float) -> list[Margin]:
    found = []
    tanks = trace.network.tanks
    levels = np.maximum(trace.levels_m[-1], [tank.min_level_m for tank in tanks])
    for tank, room in zip(tanks, levels - end_levels_m, strict=True):
        if np.isinf(room):  # it has no end level
            continue
        amount = float(room) if room < -tolerance_m else max(float(room), 0.0)
        says = f"ends {abs(amount):.3f} m {'below' if amount < 0 else 'above'} its end level"
        found.append(_margin(trace, "tank", tank.id, "end_level", -1, amount, "m", 0, says))
    return found


def pressure_rooms(trace: Trace, limits: Limits) -> dict[Limit, Floats]:
    """By state but the last, and consumer: the metres inside each limit."""
    pressures = trace.pressures_m(trace.network.consumers)
    rooms: dict[Limit, Floats] = {"low_pressure": pressures - limits.min_pressures_m}
    if np.isfinite(limits.max_pressure_m):
        rooms["high_pressure"] = limits.max_pressure_m - pressures
    return {limit: trace.while_supplied(room)[:-1] for limit, room in rooms.items()}


def pressure_margins(trace: Trace, limits: Limits) -> list[Margin]:
    """The consumers furthest out of limits, or else the one nearest to them.

    Past MAX_CONSUMERS_LISTED, one more margin gives the mean of all the others.
    """
    network, found = trace.network, []
    for limit, room in pressure_rooms(trace, limits).items():
        broken, least = room < -PRESSURE_SLACK_M, room.min(axis=0)
        count, durations_s = int(broken.any(axis=0).sum()), trace.steps_s[:-1] @ broken
        is_cut_off = (least + limits.min_pressures_m < CUT_OFF_M) & (limit == "low_pressure")
        amounts = np.where(is_cut_off, -np.maximum(limits.min_pressures_m, MAX_DEPTH_M), least)
        side, order = "lowest" if limit == "low_pressure" else "highest", np.argsort(least)
        for k in order[: np.clip(count, 1, MAX_CONSUMERS_LISTED)]:
            lasting, worst = int(durations_s[k]), int(room[:, k].argmin())
            amount = float(amounts[k]) if lasting else max(float(least[k]), 0.0)
            says = f"comes within {amount:.2f} m of its {side} allowed pressure"
            if is_cut_off[k]:
                worst = int((room[:, k] + limits.min_pressures_m[k] < CUT_OFF_M).argmax())
                says = "is cut off from any source, first"
            elif lasting:
                says = f"is {-amount:.2f} m past its {side} allowed pressure"
            name = network.node_ids[network.consumers[k]]
            found.append(_margin(trace, "consumer", name, limit, worst, amount, "m", lasting, says))
        if len(rest := order[MAX_CONSUMERS_LISTED:count]):
            at_s = int(trace.times_s[broken[:, rest].any(axis=1).argmax()])
            lasting = math.ceil(durations_s[rest].mean())
            found.append(
                Margin(
                    asset=OTHER_CONSUMERS,
                    limit=limit,
                    at_s=at_s,
                    amount=round(float(np.maximum(amounts[rest], -MAX_DEPTH_M).mean()), 4),
                    unit="m",
                    duration_s=lasting,
                    count=len(rest),
                    text=f"the {side} allowed pressure is missed at "
                    f"{counted(len(rest), 'more consumer')}, "
                    f"for {lasting / 60:.0f} min on average, first at {clock(at_s)}",
                )
            )
    return found


def _margin(
    trace: Trace, kind: str, asset: str, limit: Limit, row: int,
    amount: float, unit: str, duration_s: int, says: str,
) -> Margin:  # fmt: skip
    at_s = int(trace.times_s[row])
    return Margin(
        asset=asset,
        limit=limit,
        at_s=at_s,
        amount=round(amount, 4),
        unit=unit,
        duration_s=duration_s,
        text=f"{kind} {asset} {says} at {clock(at_s)}",
    )
