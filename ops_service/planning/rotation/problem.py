"""A rotation problem. A timetable has a row of hours for each zone, true where it is supplied."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ops_service.planning.figures import Cut
from simulator_twin.arrays import Floats
from simulator_twin.network.elements import DAY_S, HOUR_S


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


@dataclass(frozen=True)
class Preferences:
    """What makes a timetable easy to live with.

    Each weight is the share of uniformity that is given up to go from the worst case to the best.
    """

    same_hours: float = 0.0
    waking: float = 0.0
    stagger: float = 0.0
    per_operation: float = 0.0
    """For one fewer a day in every zone."""
    waking_hours_s: tuple[int, int] = (6 * HOUR_S, 22 * HOUR_S)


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
    ends_mid_day: bool = False
    """The last day is cut short, so its allowance is only a guide."""
    reserve: float = 0.0
    """The share of each day's water that is kept back against errors."""
    clock_s: int = 0
    """The local clock at the start."""
    refill_s: Mapping[str, int] = field(default_factory=dict)
    """By zone: from the opening of its inlets until it has water."""
    leeway_s: int = 0
    """The rules are to hold even if each outage begins so much sooner and ends so much later."""
    preferences: Preferences = Preferences()
    usual: Sequence[Cut] | None = None
    """The outages that people are used to."""

    @property
    def cyclic(self) -> bool:
        return self.midnights_s is None

    def available_m3(self, wanted_m3: Floats) -> Floats:
        """By day, as is the demand."""
        days = zip(self.allowances, wanted_m3, strict=True)
        return np.array([each.share * m3 + each.extra_m3 for each, m3 in days])

    def whole_days_m3(self, wanted_m3: Floats) -> Floats:
        """With what was used before the plan."""
        return (self.available_m3(wanted_m3) + [a.used_m3 for a in self.allowances]).clip(0)

    def usable_m3(self, wanted_m3: Floats) -> Floats:
        """Without the reserve."""
        return self.available_m3(wanted_m3) - self.reserve * self.whole_days_m3(wanted_m3)

    def cut(self, zone: str, from_s: int, until_s: int) -> Cut:
        """With the inlets moving on time."""
        open_s = max(until_s - self.refill_s.get(zone, 0), from_s)
        return Cut(zone=zone, from_s=from_s, until_s=until_s, shut_s=from_s, open_s=open_s)
