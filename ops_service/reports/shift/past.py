"""What has happened in a shift, from the record."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from datetime import datetime

from ops_service.live.records.journal import SERVICE
from ops_service.planning.wording import counted
from ops_service.store.records import AuditEntry
from ops_service.store.shift_records import SummaryLine
from ops_service.store.store import Store

TROUBLES = ("command_failed", "command_timed_out", "plan_failed", "gap", "notice_failed")
ROUTINE = ("shift_", "command_sent", "command_confirmed", "sign")
"""How the events begin that are left out of people's orders."""


def notes(store: Store, since: datetime, until: datetime) -> Iterator[SummaryLine]:
    for each in store.logbook.between(since, until):
        text = f"Handed over to {each.to}" if each.to else ""
        yield SummaryLine(at=each.at, text=text, by=each.by, note=each.text)


def happenings(store: Store, since: datetime, until: datetime) -> Iterator[SummaryLine]:
    """What the network and the service did. One that repeats is told once, as it last was."""
    entries = store.audit.between(since, until)
    counts = Counter(each.event for each in entries)
    confirmed, plans = (
        counted(counts["command_confirmed"], "command"),
        counted(counts["plan"], "plan"),
    )
    yield SummaryLine(at=None, text=f"{plans} made, and {confirmed} confirmed")
    lines = []
    for each in store.incidents.between(since, until):
        lines.append(SummaryLine(at=each.opened, text=f"Incident {each.id} opened: {each.title}"))
    for each in store.incidents.latest(50):
        if each.closed and since <= each.closed <= until:
            text = f"Incident {each.id} closed: {each.title}"
            lines.append(SummaryLine(at=each.closed, text=text))
    repeats: dict[tuple[str, str], list[AuditEntry]] = {}
    for entry in entries:
        if entry.event.endswith("_alarm") or entry.event in TROUBLES:
            repeats.setdefault((entry.event, entry.subject), []).append(entry)
    for (event, subject), own in repeats.items():
        what = "Alarm" if event.endswith("_alarm") else f"{_words(event)}, {subject}"
        times = f" ({len(own)} times)" * (len(own) > 1)
        lines.append(SummaryLine(at=own[-1].at, text=f"{what}{times}: {own[-1].detail}"))
    yield from sorted(lines, key=lambda line: line.at or since)


def orders_given(store: Store, since: datetime, until: datetime) -> Iterator[SummaryLine]:
    for each in store.audit.between(since, until):
        is_routine = each.event.startswith(ROUTINE) or each.event.endswith("_acknowledged")
        if each.by != SERVICE and not (is_routine or each.event in TROUBLES):
            # An approval lists each value that it covers.
            note = each.detail if len(each.detail) <= 1200 else f"{each.detail[:300]}…"
            text = f"{_words(each.event)}: {each.subject}"
            yield SummaryLine(at=each.at, text=text, by=each.by, note=note)


def _words(event: str) -> str:
    return event.replace("_", " ").capitalize()
