"""A rotation's timetable for spreadsheets, calendars and notice boards."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import cycle, pairwise

from connectors.files.csv_out import as_csv
from ops_service.live.publications import Publication, daily_text, day_text
from ops_service.planning.figures import RotationFigures
from ops_service.planning.supply_timetable import (
    DailyOutage,
    DatedOutage,
    SupplyTimetable,
    clock_time,
)
from ops_service.reports.page import grid, heading, page, paragraph, sheet
from ops_service.site.schema.valves import Rotation
from ops_service.site.site import Site
from simulator_twin.network.model import local_clock_s


def planned_outages(rotation: RotationFigures, start: datetime) -> list[DatedOutage]:
    return [
        DatedOutage(
            zone=zone.zone,
            start=start + timedelta(seconds=each.from_s),
            end=start + timedelta(seconds=each.until_s),
        )
        for zone in rotation.zones
        for each in zone.outages
    ]


def every_day(rotation: RotationFigures, site: Site, start: datetime) -> SupplyTimetable:
    """An offline plan's day, repeated. An outage that spans its end is one outage."""
    clock_s, daily = local_clock_s(start, site.zone), []
    for zone in rotation.zones:
        spans = [(each.from_s, each.until_s) for each in zone.outages]
        if len(spans) > 1 and (spans[0][0], spans[-1][1]) == (0, 86_400):
            spans = [*spans[1:-1], (spans[-1][0], 86_400 + spans[0][1])]
        daily += [
            DailyOutage(
                zone=zone.zone,
                start=clock_time(clock_s + from_s),
                minutes=(until_s - from_s) // 60,
            )
            for from_s, until_s in spans
        ]
    return SupplyTimetable(daily_from=start, daily=sorted(daily, key=lambda each: each.start))


def timetable_csv(
    outages: Sequence[DatedOutage], site: Site, start: datetime, end: datetime
) -> str:
    """A row for each stretch of supply or outage, in local time."""
    edges = {zone: [start] for zone in site.model.supply_zones}
    for each in outages:
        edges.get(each.zone, []).extend([max(each.start, start), min(each.end, end)])
    rows = [
        (zone, *(at.astimezone(site.zone).isoformat(timespec="minutes") for at in span), supply)
        for zone, own in edges.items()
        for span, supply in zip(pairwise([*own, end]), cycle(("on", "off")))
        if span[0] < span[1]
    ]
    return as_csv(("zone", "start", "end", "supply"), rows)


def timetable_ical(outages: Sequence[DatedOutage], site: Site, made: datetime) -> str:
    """An event for each outage. Its id follows from its zone and its end, so imports merge."""
    from icalendar import Calendar, Event

    calendar = Calendar()
    calendar.add("prodid", "-//waterops//rotation//EN")
    calendar.add("version", "2.0")
    calendar.add("x-wr-calname", f"Water outages, {site.name}")
    for outage in outages:
        begin, end = outage.start.astimezone(UTC), outage.end.astimezone(UTC)
        event = Event()
        event.add("uid", str(uuid.uuid5(uuid.NAMESPACE_OID, f"{site.name}/{outage.zone}/{end}")))
        event.add("dtstamp", made.astimezone(UTC))
        event.add("dtstart", begin)
        event.add("dtend", end)
        event.add("summary", f"No water in {outage.zone}")
        event.add("location", outage.zone)
        event.add("transp", "TRANSPARENT")
        calendar.add_component(event)
    return str(calendar.to_ical().decode())


def timetable_page(
    timetable: SupplyTimetable, site: Site, now: datetime, zones: Sequence[str], is_live: bool
) -> str:
    """A sheet for each zone, for the public."""
    minutes = (site.keys.rotation or Rotation()).leeway_minutes * is_live
    if isinstance(timetable, Publication):
        issued = f"Timetable {timetable.number}, published on {day_text(timetable.at, site.zone)}."
    else:
        issued = "Draft: this timetable has not been published, and may change." * is_live
    closing = paragraph(
        f"Each time may be up to {minutes} minutes earlier or later." * bool(minutes)
    )
    sheets = [
        sheet(
            [
                heading(f"Zone {zone}"),
                paragraph(issued),
                *_zone_parts(timetable, site, now, zone),
                closing,
            ]
        )
        for zone in zones
    ]
    return page(f"Water supply timetable, {site.name}", sheets)


def _zone_parts(timetable: SupplyTimetable, site: Site, now: datetime, zone: str) -> list[str]:
    parts, titles = [], ("No water from", "Water is back at")
    changes = timetable.changes if isinstance(timetable, Publication) else []
    if (changed := [each for each in changes if each.zone == zone]) and isinstance(
        timetable, Publication
    ):
        soon = " at short notice" * any(each.is_short_notice for each in changed)
        parts += [paragraph(f"Changed{soon}." + f" Reason: {timetable.why}" * bool(timetable.why))]
    last = max([timetable.daily_from, *(o.end for o in timetable.dated if o.zone == zone)])
    if last > now:
        notes = {o: "" for o in timetable.outages(now, last, site.zone) if o.zone == zone}
        added = [o for each in changed for o in each.added if o in notes]
        notes |= dict.fromkeys(added, "New")
        for old in (
            o for each in changed for o in each.cancelled if now < o.end and o.start < last
        ):
            moved = [o for o in added if o.start < old.end and old.start < o.end]
            notes |= dict.fromkeys(moved, "New times") or {old: "Cancelled"}
        rows = [
            (
                day_text(o.start, site.zone),
                *(f"{at.astimezone(site.zone):%H:%M}" for at in (o.start, o.end)),
                notes[o],
            )
            for o in sorted(notes, key=lambda each: each.start)
        ]
        columns = 3 + any(notes.values())
        until = f"Until {day_text(last, site.zone)}, {last.astimezone(site.zone):%H:%M}"
        parts += [paragraph(f"{until}:" if rows else f"{until}: no outage.")]
        parts += [grid(("Day", *titles, "Change")[:columns], (r[:columns] for r in rows))] * bool(
            rows
        )
    daily = [each for each in timetable.daily if each.zone == zone]
    lead = "After that, every day" if last > now else "Every day"
    if not daily:
        return [*parts, paragraph(f"{lead}: {daily_text(daily)}.")]
    hours = [(f"{each.start:%H:%M}", f"{each.end:%H:%M}") for each in daily]
    return [*parts, paragraph(f"{lead}:"), grid(titles, hours)]
