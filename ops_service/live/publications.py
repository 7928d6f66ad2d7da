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
    added: list[DatedOutage] = []
    cancelled: list[DatedOutage] = []
    """Both are empty for a change of the daily hours."""


class Publication(Edition):
    by: str
    why: str
    changes: list[Change] = []
    """From the publication before it."""


def changes(
    old: SupplyTimetable, new: SupplyTimetable, now: datetime, notice_end: datetime, zone: tzinfo
) -> list[Change]:
    """By zone: what differs until the daily hours apply, and then in those."""
    end, found = max(old.daily_from, new.daily_from), []
    before, after = (each.outages(now, end, zone) for each in (old, new))
    gone, added = [o for o in before if o not in after], [o for o in after if o not in before]
    for name in sorted({o.zone for o in gone + added} | {o.zone for o in old.daily + new.daily}):
        was, will = ([o for o in each if o.zone == name] for each in (gone, added))
        if was or will:
            parts = [f"new outages {dated_text(will, zone)}"] * bool(will)
            parts += [f"cancelled {dated_text(was, zone)}"] * bool(was)
            is_soon = _first_difference(was, will) < notice_end
            found.append(
                Change(
                    zone=name,
                    text="; ".join(parts),
                    is_short_notice=is_soon,
                    added=will,
                    cancelled=was,
                )
            )
        days = [daily_text(o for o in each.daily if o.zone == name) for each in (old, new)]
        if days[0] != days[1]:
            text = (
                f"every day from {day_text(new.daily_from, zone)}: {days[1]}, in place of {days[0]}"
            )
            found.append(Change(zone=name, text=text, is_short_notice=new.daily_from < notice_end))
    return found


def daily_text(outages: Iterable[DailyOutage]) -> str:
    spans = [f"{each.start:%H:%M} to {each.end:%H:%M}" for each in outages]
    return f"no water {' and '.join(spans)}" if spans else "water all day"


def dated_text(outages: Iterable[DatedOutage], zone: tzinfo) -> str:
    days: dict[str, list[str]] = {}
    for each in outages:
        start, end = each.start.astimezone(zone), each.end.astimezone(zone)
        days.setdefault(day_text(start, zone), []).append(f"{start:%H:%M} to {end:%H:%M}")
    return ", ".join(f"{day} {' and '.join(spans)}" for day, spans in days.items())


def news(publication: Publication, is_first: bool, zone: tzinfo) -> str:
    """What the public is told."""
    is_soon = " at short notice" * any(each.is_short_notice for each in publication.changes)
    lead = f"The water supply timetable has changed{is_soon}, to number {publication.number}."
    lines = [f"{each.zone}: {each.text}" for each in publication.changes]
    if is_first:
        lead, lines = f"Water supply timetable {publication.number} is published{is_soon}.", []
        before = publication.outages(publication.at, publication.daily_from, zone)
        for name in sorted({o.zone for o in before} | {o.zone for o in publication.daily}):
            dated = dated_text((each for each in before if each.zone == name), zone)
            daily = daily_text(each for each in publication.daily if each.zone == name)
            since = f"every day from {day_text(publication.daily_from, zone)}: {daily}"
            lines.append(f"{name}: {f'no water {dated}; ' * bool(dated)}{since}")
        lines = lines or ["No zone is cut off."]
    return "\n".join([lead + f" Reason: {publication.why}" * bool(publication.why), *lines])


def day_text(moment: datetime, zone: tzinfo) -> str:
    local = moment.astimezone(zone)
    return f"{local:%a} {local.day} {local:%b}"


def _first_difference(was: list[DatedOutage], will: list[DatedOutage]) -> datetime:
    old, new = ({at for o in each for at in (o.start, o.end)} for each in (was, will))
    return min(old ^ new or old | new)
