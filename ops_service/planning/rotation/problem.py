"""A rotation problem. A timetable has a row of hours for each zone, true where it is supplied."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from simulator_twin.network.elements import DAY_S
from simulator_twin.network.model import Action


@dataclass(frozen=True)
class Allowance:
    """The water for one day, or for the part of it that lies in the plan."""

    share: float = 0.0
    """Of the demand."""
    extra_m3: float = 0.0
    used_m3: float = 0.0
    """Earlier that day. The reserve is a share of the whole day's water."""


@dataclass(frozen=True)
class ZonePast:
    """Where a zone stands when the plan begins. The totals are of the last days."""

    is_on: bool = True
    unchanged_for_s: float = DAY_S
    operations_today: int = 0
    delivered_m3: float = 0.0
    wanted_m3: float = 0.0
    on_s: float = 0.0


@dataclass(frozen=True, eq=False)
class RotationProblem:
    allowances: tuple[Allowance, ...]
    counts_leakage: bool = False
    """Whether what leaks comes out of the allowance too, as it does out of a volume."""
    min_share: float = 0.0
    max_outage_s: int = 7200
    min_supply_s: int = 0
    max_operations: int | None = None
    """Per zone and day."""
    priority: tuple[str, ...] = ()
    """Consumers that are never cut."""
    always_on: tuple[str, ...] = ()
    """Zones that cannot be shut."""
    fairness: float = 0.0
    """What a percent on the lowest share is worth, in percent of uniformity."""
    midnights_s: tuple[int, ...] | None = None
    """None for a day that repeats."""
    past: Mapping[str, ZonePast] = field(default_factory=dict)
    announced: tuple[Action, ...] = ()
    announced_until_s: int = 0
    revised: bool = False
    """The water available has changed since the announcement, which then binds only loosely."""
    reserve: float = 0.0
    """The share of each allowance kept back against errors in the forecast."""

    @property
    def cyclic(self) -> bool:
        return self.midnights_s is None
