"""The keys of a site file that say how pumps may be run."""

from __future__ import annotations

from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from ops_service.site.schema.keys import Keys, NonNegative, rising
from ops_service.site.schema.tariff import Hourly


def _divides_a_day(minutes: int) -> int:
    if 1440 % minutes:
        raise ValueError("a day must hold a whole number of steps; try 5, 15, 30 or 60")
    return minutes


Speed = Annotated[float, Field(gt=0, le=2)]
SpeedRange = Annotated[tuple[Speed, Speed], AfterValidator(rising)]
Minutes = Annotated[int, Field(ge=0, le=1440)]
Starts = Annotated[int, Field(ge=0, le=1440)]


class HoldKeys(Keys):
    start: datetime
    end: datetime
    speed: Annotated[float, Field(ge=0, le=2)] = 0.0


class PumpKeys(Keys):
    speed_range: SpeedRange | None = None
    max_starts: Starts | None = None
    min_run_minutes: Minutes | None = None
    min_rest_minutes: Minutes | None = None
    hourly: Hourly | None = None
    own_rules: bool = False
    out_of_service: bool = False
    holds: list[HoldKeys] = []
    start_cost: NonNegative | None = None
    hours_run: NonNegative = 0.0
    wear: Annotated[float, Field(ge=-0.5, le=0.5)] = 0.0
    flow_factor: Annotated[float, Field(ge=0.25, le=2)] = 1.0
    efficiency_factor: Annotated[float, Field(ge=0.25, le=2)] = 1.0


class Pumps(Keys):
    step_minutes: Annotated[int, Field(ge=1, le=240), AfterValidator(_divides_a_day)] = 15
    max_starts: Starts = 4
    min_run_minutes: Minutes = 0
    min_rest_minutes: Minutes = 0
    speed_range: SpeedRange = (1.0, 1.0)
    tanks_may_fill: bool = False
    end_level: Literal["start", "rules"] = "start"
    end_level_slack_m: NonNegative = 0.0
    start_cost: NonNegative = 0.0
    valves: Annotated[list[str], Field(max_length=100)] = []
    bypasses: dict[str, str] = {}
    each: dict[str, PumpKeys] = {}
