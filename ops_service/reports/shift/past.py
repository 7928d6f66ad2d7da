"""What has happened in a shift, from the record."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta

from ops_service.live.records.journal import SERVICE
from ops_service.planning.wording import counted
from ops_service.reports.shift.present import Present
from ops_service.store.records import AuditEntry
from ops_service.store.shift_records import SummaryLine
from ops_service.store.store import Store

MOST_INCIDENTS = 50
"""The latest, among which those that were closed are looked for."""
TROUBLES = ("command_failed", "command_timed_out", "plan_failed", "gap", "notice_failed")
ROUTINE = ("shift_", "command_sent", "command_confirmed", "sign")
"""How the events begin that are left out of people's orders."""
SLACK = timedelta(seconds=1)
_DATED = re.compile(r"(.*?(?: UTC|until lifted))(?:: (.*))?", re.DOTALL)
"""The service's own words, and then the person's."""


def notes(store: Store, since: datetime, present: Present) -> Iterator[SummaryLine]:
    for each in store.logbook.between(since, present.state.at):
        text = f"Handed over to {each.to}" if each.to else ""
        yield SummaryLine(at=each.at, text=text, by=each.by, note=each.text)


def happenings(store: Store, since: datetime, present: Present) -> Iterator[SummaryLine]:
    """What the network and the service did. One that repeats is told once, as it last was."""
    until = present.state.at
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
    for each in store.incidents.latest(MOST_INCIDENTS):
        if each.closed and since <= each.closed <= until:
            text = f"Incident {each.id} closed: {each.title}"
            lines.append(SummaryLine(at=each.closed, text=text))
    repeats: dict[tuple[str, str], list[AuditEntry]] = {}
    for entry in entries:
        if entry.event.endswith("_alarm") or entry.event in TROUBLES:
            repeats.setdefault((entry.event, entry.subject), []).append(entry)
    for (event, subject), own in repeats.items():
        what = "Alarm" if event.endswith("_alarm") else f"{_words(event)}, {subject}"
        detail = _local_times(own[-1].detail, present) if event == "gap" else own[-1].detail
        times = f" ({len(own)} times)" * (len(own) > 1)
        lines.append(SummaryLine(at=own[-1].at, text=f"{what}{times}: {detail}"))
    yield from sorted(lines, key=lambda line: line.at or since)


def orders_given(store: Store, since: datetime, present: Present) -> Iterator[SummaryLine]:
    entries = store.audit.between(since, present.state.at)
    for each in entries:
        is_routine = each.event.startswith(ROUTINE) or each.event.endswith("_acknowledged")
        if each.by == SERVICE or is_routine or each.event in TROUBLES:
            continue
        text, note = f"{_words(each.event)}: {each.subject}", each.detail
        is_dated = each.event in ("hold", "approval") or each.event.endswith("_shelved")
        if is_dated and (parts := _DATED.fullmatch(note)):
            text, note = f"{text}, {_local_times(parts[1], present)}", parts[2] or ""
            text = present.with_unit(each.subject, text)
            if each.event == "approval":  # its entry lists each value that it covers
                given = store.approvals.between(each.at - SLACK, each.at)
                note = next((a.why for a in given[::-1] if a.subject == each.subject), "")
        yield SummaryLine(at=each.at, text=text, by=each.by, note=note)


def _local_times(text: str, present: Present) -> str:
    """The audit log has its times in UTC."""

    def local(found: re.Match[str]) -> str:
        return present.local(datetime.fromisoformat(f"{found[1]}Z"))

    return re.sub(r"(\d{4}-\d\d-\d\d \d\d:\d\d)(?::\d\d)?(?: UTC)?", local, text)


def _words(event: str) -> str:
    return event.replace("_", " ").capitalize()
