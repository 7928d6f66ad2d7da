"""Which of two plans is better: by their shortfalls, rank by rank, and only then by cost."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from typing import TypeVar

from ops_service.planning.margins import MAX_DEPTH_M
from ops_service.planning.plan import Limit, Margin
from simulator_twin.network.elements import HOUR_S

Candidate = TypeVar("Candidate")


class Rank(IntEnum):
    """No gain in a later rank makes up for a loss in an earlier one."""

    BALANCE = 0
    SUPPLY = 1
    EQUIPMENT = 2
    PERMITS = 3
    END_LEVELS = 4
    TARGETS = 5


_LIMITS: dict[Rank, tuple[Limit, ...]] = {
    Rank.BALANCE: ("balance",),
    Rank.SUPPLY: ("low_level", "low_pressure", "water", "share", "priority", "served"),
    Rank.EQUIPMENT: ("high_level", "high_pressure", "pump_flow"),
    Rank.PERMITS: (
        "daily_licence", "yearly_licence", "low_flow", "high_flow", "flow_ramp", "flow_changes",
        "pumps_running", "power",
    ),
    Rank.END_LEVELS: ("end_level",),
    Rank.TARGETS: ("starts", "run_or_rest", "index", "turnover", "licence_pace", "wear"),
}  # fmt: skip
RANK_OF = {limit: rank for rank, limits in _LIMITS.items() for limit in limits}

# These were chosen by judgement.
WEIGHTS = {"m3": 0.01, "share": 100.0, "served": 100.0}
"""Metre-hours for each unit of a shortfall that has no duration, by its limit or its unit."""
OTHER_WEIGHT = 3
"""The same for the other kinds, such as a metre at the end or a start too many."""
BASE_DEPTH_M = 0.5
"""A lasting shortfall counts as this depth plus its own."""
ALIKE_SHARE, ALIKE_METRE_HOURS = 0.02, 0.05
"""Two plans that both fall short in a rank, by amounts this close, are judged on the next."""
SAME = 1e-3
"""A smaller difference comes from rounding."""


def severities(shortfalls: Iterable[Margin]) -> list[float]:
    """By rank, in about metre-hours."""
    found = [0.0] * len(Rank)
    for each in shortfalls:
        if each.duration_s:
            depth_m = BASE_DEPTH_M + min(-each.amount, MAX_DEPTH_M) * (each.unit == "m")
            size = depth_m * each.duration_s / HOUR_S
        else:
            size = -each.amount * WEIGHTS.get(each.limit, WEIGHTS.get(each.unit, OTHER_WEIGHT))
        found[RANK_OF[each.limit]] += each.count * (size + 0.01)
    return found


def is_worse(ours: Sequence[float], theirs: Sequence[float]) -> bool:
    """By the first figure in which they differ."""
    return next((a > b for a, b in zip(ours, theirs, strict=True) if abs(a - b) > SAME), False)


def least_short(
    candidates: Iterable[Candidate], severities_of: Callable[[Candidate], Sequence[float]]
) -> list[Candidate]:
    """Those that fall short least, or nearly so, in each rank in turn. They keep their order."""
    kept = [(severities_of(each), each) for each in candidates]
    for rank in range(len(kept[0][0])):
        least = min(sizes[rank] for sizes, _ in kept)
        most = least and least * (1 + ALIKE_SHARE) + ALIKE_METRE_HOURS
        kept = [(sizes, each) for sizes, each in kept if sizes[rank] <= most]
    return [each for _, each in kept]


def affects_service(shortfall: Margin) -> bool:
    """Whether consumers or equipment would suffer from it."""
    return RANK_OF[shortfall.limit] <= Rank.EQUIPMENT and shortfall.limit not in ("water", "share")
