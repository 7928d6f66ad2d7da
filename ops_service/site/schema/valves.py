"""The keys of a site file on valves, pressure management and rotation."""

from __future__ import annotations

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from ops_service.site.schema.keys import Keys, Name, NonNegative, Positive, Share, rising


def _falling(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    points = sorted(points)
    if len(points) < 2 or points[-1][0] != 100:
        raise ValueError("give at least two points of [percent open, loss coefficient], one at 100")
    if any(a[0] == b[0] or a[1] <= b[1] for a, b in pairwise(points)):
        raise ValueError("the loss coefficient must fall as the valve opens")
    return points


Percent = Annotated[float, Field(ge=0.01, le=100)]
Curve = Annotated[list[tuple[Percent, NonNegative]], AfterValidator(_falling)]
Hours = Annotated[int, Field(ge=0, le=24)]
RefillMinutes = Annotated[int, Field(ge=0, le=720)]
Weight = Annotated[float, Field(ge=0, le=100)]


class ValveKeys(Keys):
    range: Annotated[tuple[NonNegative, NonNegative], AfterValidator(rising)] | None = None
    curve: Curve | None = None
    turns: Positive | None = None
    tolerance: Positive = 0.5
    shut_below: NonNegative = 0.0
    max_change_per_minute: Positive | None = None
    max_openings: Annotated[int, Field(ge=0, le=1440)] | None = None


class Valves(Keys):
    curve: Curve | None = None
    min_open_percent: Percent = 0.1
    each: dict[str, ValveKeys] = {}


class Pressure(Keys):
    valves: Annotated[list[str], Field(max_length=100)] = []
    mode: Literal["fixed", "hourly"] = "hourly"
    objective: Literal["reliability", "leakage"] = "reliability"


class RotationZone(Keys):
    nodes: Annotated[list[str], Field(min_length=1)]
    inlets: list[str] = []
    refill_minutes: RefillMinutes | None = None


class Rotation(Keys):
    available_share: Share | None = None
    available_m3_per_day: NonNegative | None = None
    min_share: Share = 0.0
    max_outage_hours: Annotated[int, Field(ge=0)] = 2
    min_supply_hours: Hours = 1
    max_operations: Annotated[int, Field(ge=0)] | None = None
    priority: list[str] = []
    fairness: Annotated[float, Field(ge=0, le=10)] | None = None
    reserve_share: Annotated[float, Field(ge=0, le=0.5)] = 0.05
    household_storage_hours: Annotated[float, Field(ge=0, le=240)] = 0.0
    household_refill: Annotated[float, Field(gt=0, le=20)] = 1.0
    household_inflow: Annotated[float, Field(ge=1, le=100)] = 10.0
    refill_minutes: RefillMinutes = 0
    notice_hours: Annotated[float, Field(ge=0, le=168)] = 24.0
    leeway_minutes: Annotated[int, Field(ge=0, le=20)] = 15
    notify: list[Name] | None = None
    waking_hours: tuple[Hours, Hours] = (6, 22)
    prefer_same_hours: Weight | None = None
    prefer_waking_hours: Weight | None = None
    prefer_few_operations: Weight | None = None
    prefer_staggered: Weight | None = None
    zones: dict[Name, RotationZone] = {}

    @property
    def refills_s(self) -> dict[str, int]:
        """By zone."""
        own = ((name, zone.refill_minutes) for name, zone in self.zones.items())
        return {name: 60 * (self.refill_minutes if each is None else each) for name, each in own}
