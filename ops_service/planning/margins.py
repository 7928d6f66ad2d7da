"""Holds a simulated run against the limits: by asset, when it comes nearest and by how much."""

from __future__ import annotations

import numpy as np

from ops_service.planning.limits import TANK_EDGE_M, Limits
from ops_service.planning.plan import Limit, Margin
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import HOUR_S

# These were chosen by judgement.
PRESSURE_SLACK_M = 0.005
"""A pressure may pass its limit by this much before that is a shortfall."""
MAX_CONSUMERS_LISTED = 10
WEIGHTS = {"water": 0.01, "share": 100.0, "served": 100.0}
"""Metre-hours for each unit (m3, or a whole share) of a shortfall that has no duration."""
OTHER_WEIGHT = 3
"""The same for the other kinds, such as a metre at the end or a start too many."""
BASE_DEPTH_M, MAX_DEPTH_M = 0.5, 10
"""A lasting shortfall counts as the first depth plus its own, which is capped at the second."""


def clock(time_s: int) -> str:
    return f"+{time_s // HOUR_S}:{time_s % HOUR_S // 60:02d}"


def level_margins(trace: Trace, limits: Limits) -> list[Margin]:
    """One for each tank and limit. The first state is left out, as no plan can change it."""
    found = []
    for k, tank in enumerate(trace.network.tanks):
        levels = trace.levels_m[:, k]
        sides: list[tuple[Limit, Floats, bool]] = [
            (
                "low_level",
                levels - limits.low_levels_m[k],
                limits.low_levels_m[k] <= tank.min_level_m,
            )
        ]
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


def pressure_margins(trace: Trace, limits: Limits) -> list[Margin]:
    """The consumers furthest out of limits, or else the one nearest to them."""
    network, found = trace.network, []
    pressures = trace.pressures_m(network.consumers)
    sides: list[tuple[Limit, Floats]] = [("low_pressure", pressures - limits.min_pressures_m)]
    if np.isfinite(limits.max_pressure_m):
        sides.append(("high_pressure", limits.max_pressure_m - pressures))
    for limit, room in sides:
        room = trace.while_supplied(room)[:-1]
        broken = room < -PRESSURE_SLACK_M
        count = int(broken.any(axis=0).sum())
        side = "lowest" if limit == "low_pressure" else "highest"
        for k in np.argsort(room.min(axis=0))[: np.clip(count, 1, MAX_CONSUMERS_LISTED)]:
            worst = int(room[:, k].argmin())
            lasting = int(trace.steps_s[:-1] @ broken[:, k])
            amount = float(room[worst, k]) if lasting else max(float(room[worst, k]), 0.0)
            says = f"comes within {amount:.2f} m of its {side} allowed pressure"
            if pressures[worst, k] < -1000:
                amount, says = (
                    -float(max(limits.min_pressures_m[k], 1)),
                    "is cut off from any source",
                )
            elif lasting:
                says = f"is {-amount:.2f} m past its {side} allowed pressure"
            if count > MAX_CONSUMERS_LISTED:
                says += f" (one of {count} consumers)"
            name = network.node_ids[network.consumers[k]]
            found.append(_margin(trace, "consumer", name, limit, worst, amount, "m", lasting, says))
    return found


def severity(shortfalls: list[Margin]) -> float:
    """Shortfalls as one number, in about metre-hours, to choose the least bad plan."""
    return sum(
        (BASE_DEPTH_M + min(-each.amount, MAX_DEPTH_M) * (each.unit == "m"))
        * each.duration_s
        / HOUR_S
        + (0 if each.duration_s else -each.amount * WEIGHTS.get(each.limit, OTHER_WEIGHT))
        + 0.01
        for each in shortfalls
    )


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


def affects_service(shortfall: Margin) -> bool:
    """Whether consumers or equipment would suffer from it."""
    return shortfall.limit not in ("end_level", "index", "starts", "run_or_rest", "water", "share")
