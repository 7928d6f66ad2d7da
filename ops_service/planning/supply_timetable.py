"""A timetable of outages as the public sees it: some dated, then the same hours every day."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo

from ops_service.planning.value import Value

DAY = timedelta(days=1)
SHORTEST = timedelta(minutes=15)
"""What is left of an outage where two timetables meet is dropped if it is shorter."""


class DatedOutage(Value):
    zone: str
    start: datetime
    end: datetime
    """When the water is back at the taps."""


class DailyOutage(Value):
    zone: str
    start: time
    """By the local clock."""
    minutes: int

    @property
    def end(self) -> time:
        return clock_time(60 * (60 * self.start.hour + self.start.minute + self.minutes))


class SupplyTimetable(Value):
    dated: list[DatedOutage] = []
    daily_from: datetime
    daily: list[DailyOutage] = []
    rest_minutes: int = 0
    """A daily outage is left out if it begins sooner than this after a dated one of its zone."""

    def outages(self, start: datetime, end: datetime, zone: tzinfo) -> list[DatedOutage]:
        """Those that overlap the span, in order of their starts."""
        rest = timedelta(minutes=self.rest_minutes)
        free_from = {each.zone: each.end + rest for each in _in_order(self.dated)}
        daily = (
            each
            for each in _laid_out(self.daily, max(start, self.daily_from), end, zone)
            if each.start >= max(self.daily_from, free_from.get(each.zone, self.daily_from))
        )
        return _in_order(o for o in (*self.dated, *daily) if o.end > start and o.start < end)


@dataclass(frozen=True)
class Seam:
    """Joins one timetable to the next, which gives way so that these rules hold there too."""

    zone: tzinfo
    longest_s: int
    least_supply_s: int
    max_operations: int | None = None

    def joined(
        self, before: Iterable[DatedOutage], at: datetime, after: Iterable[DatedOutage]
    ) -> list[DatedOutage]:
        """The outages of `before` that begin before `at`, and those of `after` from then on."""
        rest, longest = timedelta(seconds=self.least_supply_s), timedelta(seconds=self.longest_s)
        found = _in_order(each for each in before if each.start < at)
        for new in _in_order(each for each in after if each.end > at):
            last = next((each for each in reversed(found) if each.zone == new.zone), None)
            start = max(new.start, at, last.end + rest if last else at)
            if last and last.end >= max(new.start, at):
                end = max(last.end, min(new.end, last.start + longest))
                found[found.index(last)] = last.model_copy(update={"end": end})
            elif start == new.start or new.end - start >= SHORTEST:
                found.append(new.model_copy(update={"start": start}))
        return _in_order(found)

    def changeover(
        self, before: Iterable[DatedOutage], at: datetime, daily: list[DailyOutage]
    ) -> SupplyTimetable:
        """`before` until the midnight `at`, and from then on the daily hours."""
        operations = Counter(each.zone for each in 2 * daily)
        first_day = [
            each
            for each in _laid_out(daily, at, at, self.zone)
            if each.start >= at or operations[each.zone] < (self.max_operations or math.inf)
        ]
        dated = self.joined(before, at, first_day)
        return SupplyTimetable(
            dated=[each for each in dated if each.start < at or each not in first_day],
            daily_from=at,
            daily=daily,
            rest_minutes=self.least_supply_s // 60,
        )


def clock_time(seconds: int) -> time:
    """So long after a midnight."""
    return time(seconds // 3600 % 24, seconds // 60 % 60)


def midnight_from(moment: datetime, zone: tzinfo) -> datetime:
    """The first local midnight at or after it."""
    day = moment.astimezone(zone).date()
    midnights = (datetime.combine(day + k * DAY, time(), zone).astimezone(UTC) for k in (0, 1))
    return next(each for each in midnights if each >= moment)


def _laid_out(
    daily: list[DailyOutage], start: datetime, end: datetime, zone: tzinfo
) -> Iterable[DatedOutage]:
    """From the day before `start`. An outage keeps its length when the clocks change."""
    first, last = start.astimezone(zone).date() - DAY, end.astimezone(zone).date()
    for day in range((last - first).days + 1):
        for each in daily:
            begin = datetime.combine(first + day * DAY, each.start, zone).astimezone(UTC)
            yield DatedOutage(
                zone=each.zone, start=begin, end=begin + timedelta(minutes=each.minutes)
            )


def _in_order(outages: Iterable[DatedOutage]) -> list[DatedOutage]:
    return sorted(outages, key=lambda each: (each.start, each.zone))
