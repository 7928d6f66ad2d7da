"""A rotation's timetable for spreadsheets and calendars."""

from __future__ import annotations

import uuid
from datetime import UTC, datetime, timedelta

from connectors.files.csv_out import as_csv
from ops_service.planning.figures import RotationFigures
from ops_service.site.site import Site


def timetable_csv(rotation: RotationFigures, site: Site, start: datetime, horizon_s: int) -> str:
    """A row for each stretch of supply or outage, in local time."""

    def local(at_s: int) -> str:
        return (start + timedelta(seconds=at_s)).astimezone(site.zone).isoformat(timespec="minutes")

    rows = []
    for zone in rotation.zones:
        edges = [0, *(at_s for o in zone.outages for at_s in (o.from_s, o.until_s)), horizon_s]
        rows += [
            (zone.zone, local(edges[k]), local(edges[k + 1]), "off" if k % 2 else "on")
            for k in range(len(edges) - 1)
            if edges[k] < edges[k + 1]
        ]
    return as_csv(("zone", "start", "end", "supply"), rows)


def timetable_ical(rotation: RotationFigures, site: Site, start: datetime) -> str:
    """An event for each outage. Its id follows from its zone and its end, so imports merge."""
    from icalendar import Calendar, Event

    calendar = Calendar()
    calendar.add("prodid", "-//waterops//rotation//EN")
    calendar.add("version", "2.0")
    calendar.add("x-wr-calname", f"Water outages, {site.name}")
    for zone in rotation.zones:
        for outage in zone.outages:
            begin, end = (
                (start + timedelta(seconds=at_s)).astimezone(UTC)
                for at_s in (outage.from_s, outage.until_s)
            )
            event = Event()
            event.add("uid", str(uuid.uuid5(uuid.NAMESPACE_OID, f"{site.name}/{zone.zone}/{end}")))
            event.add("dtstamp", start.astimezone(UTC))
            event.add("dtstart", begin)
            event.add("dtend", end)
            event.add("summary", f"No water in {zone.zone}")
            event.add("location", zone.zone)
            event.add("transp", "TRANSPARENT")
            calendar.add_component(event)
    return str(calendar.to_ical().decode())
