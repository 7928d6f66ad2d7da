"""The summary of a shift, and the page on which it is printed."""

from __future__ import annotations

from datetime import datetime, timedelta

from ops_service.live.interface.state import IncidentSummary
from ops_service.live.records.journal import SERVICE
from ops_service.reports.display_units import Units, in_units
from ops_service.reports.page import grid, heading, page, paragraph
from ops_service.reports.shift import past
from ops_service.reports.shift.present import Present
from ops_service.site.site import Site
from ops_service.store.shift_records import (
    LogbookEntry,
    ShiftSummary,
    SummaryLine,
    SummarySection,
)
from ops_service.store.store import Store

USUAL_SHIFT, LONGEST_SHIFT = timedelta(hours=12), timedelta(days=7)
MOST_LINES = 200
"""In a section about the past or the future. What stands is always listed in full."""


def shift_summary(store: Store, present: Present, since: datetime | None) -> ShiftSummary:
    """By default since the last handover or, with none in a week, of the last 12 hours."""
    now = present.state.at
    if since is None:
        handovers = store.logbook.like(now - LONGEST_SHIFT, now, "kind", ["handover"])
        since = handovers[-1].at if handovers else now - USUAL_SHIFT
    standing = {
        "Now": present.standing(),
        "Alarms": present.alarms(),
        "Shelved": present.shelved(),
        "Held or isolated": present.held(),
        "In hand or overridden": present.in_hand(),
        "Waiting": present.waiting(),
    }
    sections = [SummarySection(title=title, lines=list(own)) for title, own in standing.items()]
    coming = list(present.coming())
    sections.append(_section("The next 12 hours", coming, coming[:MOST_LINES]))
    for title, read in (
        ("What happened", past.happenings),
        ("Orders given", past.orders_given),
        ("Logbook", past.notes),
    ):
        lines = list(read(store, since, present))
        sections.append(_section(title, lines, lines[-MOST_LINES:]))
    incidents = (IncidentSummary.of(each) for each in store.incidents.latest(past.MOST_INCIDENTS))
    titles = (e.title for e in (*incidents, *present.state.incidents) if e.opened_by != SERVICE)
    typed = sorted({*titles, *(hold.why for hold in present.state.holds)} - {""})
    return ShiftSummary(since=since, until=now, sections=sections, typed=typed)


def _section(title: str, lines: list[SummaryLine], kept: list[SummaryLine]) -> SummarySection:
    return SummarySection(title=title, lines=kept, left_out=len(lines) - len(kept))


def summary_page(
    summary: ShiftSummary, site: Site, units: Units, handover: LogbookEntry | None = None
) -> str:
    def local(at: datetime | None) -> str:
        return f"{at.astimezone(site.zone):%Y-%m-%d %H:%M}" if at else ""

    def cells(line: SummaryLine) -> tuple[str, ...]:
        text = in_units(line.text, units, summary.typed)
        text = text[:1].upper() + text[1:]
        return local(line.at), " — ".join(filter(None, [text, line.note])), line.by

    span = f"From {local(summary.since)} to {local(summary.until)}, {site.keys.timezone}."
    parts = [paragraph(span)]
    if handover:
        parts.append(paragraph(f"Handed over by {handover.by} to {handover.to}. {handover.text}"))
    for each in summary.sections:
        table = grid(("Time", "What", "Who"), map(cells, each.lines))
        parts += [heading(each.title), table if each.lines else paragraph("Nothing.")]
        parts += [paragraph(f"{each.left_out} more are left out.")] * bool(each.left_out)
    return page(f"Shift handover at {site.name}", parts)
