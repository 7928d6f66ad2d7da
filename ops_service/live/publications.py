"""A published timetable of supply, and what it changes."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime, tzinfo

from ops_service.planning.figures import Draft
from ops_service.planning.supply_timetable import DailyOutage, DatedOutage, SupplyTimetable
from ops_service.planning.value import Value


class Edition(Draft):
    number: int
    at: datetime


class Change(Value):
    zone: str
    text: str
    is_short_notice: bool
    """It falls within the notice period."""


class Publication(Edition):
    by: str
    why: str
    changes: list[Change] = []
    """From the publication before it."""


def changes(
    old: SupplyTimetable, new: SupplyTimetable, now: datetime, notice_end: datetime, zone: tzinfo
) -> list[Change]:
    """By zone: what differs until the new daily hours apply or the notice ends, then in those."""
    end, found = max(notice_end, new.daily_from), []
    before, after = (set(each.outages(now, end, zone)) for each in (old, new))
    gone, added = before - after, after - before
    for name in sorted({o.zone for o in gone | added} | {o.zone for o in old.daily + new.daily}):
        was, will = ([o for o in each if o.zone == name] for each in (gone, added))
        if was or will:
            parts = [f"no water {dated_text(will, zone)}"] * bool(will)
            parts += [f"water stays on {dated_text(was, zone)}"] * bool(was and not will)
            parts += [f"in place of {dated_text(was, zone)}"] * bool(was and will)
            is_soon = _first_difference(was, will) < notice_end
            found.append(Change(zone=name, text=", ".join(parts), is_short_notice=is_soon))
        days = [daily_text(o for o in each.daily if o.zone == name) for each in (old, new)]
        if days[0] != days[1]:
            text = (
                f"every day from {day_text(new.daily_from, zone)}: {days[1]}, in place of {days[0]}"
            )
            found.append(Change(zone=name, text=text, is_short_notice=False))
    return found


def daily_text(outages: Iterable[DailyOutage]) -> str:
    spans = [f"{each.start:%H:%M} to {each.end:%H:%M}" for each in outages]
    return f"no water {' and '.join(spans)}" if spans else "water all day"


def dated_text(outages: Iterable[DatedOutage], zone: tzinfo) -> str:
    spans = sorted((each.start.astimezone(zone), each.end.astimezone(zone)) for each in outages)
    return " and ".join(f"{day_text(a, zone)} {a:%H:%M} to {b:%H:%M}" for a, b in spans)


def day_text(moment: datetime, zone: tzinfo) -> str:
    local = moment.astimezone(zone)
    return f"{local:%a} {local.day} {local:%b}"


def _first_difference(was: list[DatedOutage], will: list[DatedOutage]) -> datetime:
    old, new = ({at for o in each for at in (o.start, o.end)} for each in (was, will))
    return min(old ^ new or old | new)
