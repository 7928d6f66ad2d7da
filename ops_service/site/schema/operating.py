"""The keys of a site file for what a utility must obey at its sources and stations."""

from __future__ import annotations

import re
from datetime import date, datetime, time
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from ops_service.site.schema.keys import Keys, NonNegative, Positive


def _month_and_day(text: str) -> str:
    try:
        month, day = map(int, re.split(r"[-/.]", text.strip()))
        return f"{date(2001, month, day):%m-%d}"
    except ValueError:
        raise ValueError('give the month and the day, as in "04-01" for 1 April') from None


def _clock_time(given: object) -> object:
    found = re.fullmatch(r"(\d\d?)[:.](\d\d)", given.strip()) if isinstance(given, str) else None
    if found is None:
        if not isinstance(given, str | time | datetime):
            raise ValueError('give a time of day, as in "16:00", or a date with a time')
        return given
    hour, minute = map(int, found.groups())
    return time(0) if (hour, minute) == (24, 0) else time(hour, minute)


Moment = Annotated[time | datetime, BeforeValidator(_clock_time)]
Volume = Annotated[float, Field(ge=0, le=1e12)]


class DrawnKeys(Keys):
    on: date
    m3: Volume


class SourceKeys(Keys):
    links: list[str] = []
    cost_per_m3: NonNegative = 0.0
    daily_licence_m3: Volume | None = None
    yearly_licence_m3: Volume | None = None
    licence_year_starts: Annotated[str, AfterValidator(_month_and_day)] = "01-01"
    drawn: DrawnKeys | None = None
    min_flow_lps: NonNegative = 0.0
    max_flow_lps: NonNegative | None = None
    may_stop: bool = False
    max_change_lps_per_hour: Positive | None = None
    max_changes: Annotated[int, Field(ge=0, le=1440)] | None = None
    change_share: Annotated[float, Field(gt=0, lt=1)] = 0.1


class WindowKeys(Keys):
    start: Moment
    end: Moment
    max_power_kw: NonNegative


class StationKeys(Keys):
    pumps: Annotated[list[str], Field(min_length=1)]
    max_running: Annotated[int, Field(ge=0)] | None = None
    max_power_kw: NonNegative | None = None
    windows: Annotated[list[WindowKeys], Field(max_length=1000)] = []
    even_wear: bool = False
