"""How the alarm system performs, by the measures of ISA-18.2. It is counted from the audit log."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import datetime, timedelta
from statistics import median
from typing import NamedTuple, get_args

from pydantic_core import to_json

from ops_service.live.records.gaps import gap_start
from ops_service.planning.incident_terms import Priority
from ops_service.planning.value import Value
from ops_service.store.records import AuditEntry
from ops_service.store.store import Store

PERIOD, FLOOD = timedelta(minutes=10), 10
"""More than so many alarms in such a period are a flood."""
CHATTER, CHATTER_WITHIN = 3, timedelta(minutes=1)
STALE_AFTER = LONGEST_SHELF = timedelta(hours=24)
MOST_OFFENDERS = 10


class Offender(Value):
    kind: str
    subject: str
    count: int
    share: float
    chatters: bool
    """It has been raised three times within a minute."""


class AlarmStatistics(Value):
    start: datetime
    end: datetime
    hours_running: float
    """The rates are over the time in which the service ran."""
    count: int
    """Each raising counts, also of an alarm that had not left the list, unless it was shelved."""
    per_hour: float | None
    """None in the first ten minutes."""
    most_in_ten_minutes: int
    flood_share: float
    """Of the clock's ten-minute periods: those with more than ten alarms."""
    by_priority: dict[Priority, int]
    """By the priority that each kind has now."""
    offenders: list[Offender]
    chattering: int
    stale: int
    """Those that have stood for more than 24 hours, and stand now."""
    median_acknowledgement_s: float | None


class _Raising(NamedTuple):
    at: datetime
    kind: str
    subject: str


def statistics_json(
    store: Store, start: datetime, end: datetime, priorities: Mapping[str, Priority]
) -> bytes:
    return to_json(alarm_statistics(store, start, end, priorities))


def alarm_statistics(
    store: Store, start: datetime, end: datetime, priorities: Mapping[str, Priority]
) -> AlarmStatistics:
    events = ("*_alarm", "*_acknowledged", "*shelved")
    entries = store.audit.like(start - LONGEST_SHELF, end, "event", events)
    raised, waits_s = _follow(entries, start, priorities)
    running = _time_running(store, start, end)
    periods = Counter(each.at.timestamp() // PERIOD.total_seconds() for each in raised)
    times: dict[tuple[str, str], list[datetime]] = defaultdict(list)
    for at, kind, subject in raised:
        times[kind, subject].append(at)
    offenders = [
        Offender(
            kind=kind,
            subject=subject,
            count=len(own),
            share=round(len(own) / len(raised), 4),
            chatters=any(
                b - a <= CHATTER_WITHIN for a, b in zip(own, own[CHATTER - 1 :], strict=False)
            ),
        )
        for (kind, subject), own in sorted(times.items(), key=lambda each: -len(each[1]))
    ]
    ranks = Counter(priorities[each.kind] for each in raised)
    floods = sum(count > FLOOD for count in periods.values())
    standing = (each for each in store.alarms.where("current", True) if not each.cleared)
    hours = running / timedelta(hours=1)
    return AlarmStatistics(
        start=start,
        end=end,
        hours_running=round(hours, 2),
        count=len(raised),
        per_hour=round(len(raised) / hours, 2) if running >= PERIOD else None,
        most_in_ten_minutes=max(periods.values(), default=0),
        flood_share=round(floods / max(running / PERIOD, len(periods), 1), 4),
        by_priority={each: ranks[each] for each in get_args(Priority)},
        offenders=offenders[:MOST_OFFENDERS],
        chattering=sum(each.chatters for each in offenders),
        stale=sum(end - each.since > STALE_AFTER for each in standing),
        median_acknowledgement_s=round(median(waits_s)) if waits_s else None,
    )


def _follow(
    entries: list[AuditEntry], start: datetime, kinds: Mapping[str, Priority]
) -> tuple[list[_Raising], list[float]]:
    """What operators were told, and how long each alarm then waited to be acknowledged."""
    raised, waits_s = [], []
    shelved: set[tuple[str, str]] = set()
    waiting: dict[tuple[str, str], datetime] = {}
    for entry in entries:
        kind, _, event = entry.event.rpartition("_")
        key = kind, entry.subject
        if event == "shelved":
            shelved.add(key)
        elif event == "unshelved":
            shelved.discard(key)
        elif event == "acknowledged" and key in waiting:
            waits_s.append((entry.at - waiting.pop(key)).total_seconds())
        elif event == "alarm" and kind in kinds and key not in shelved and entry.at >= start:
            raised.append(_Raising(entry.at, *key))
            waiting.setdefault(key, entry.at)
    return raised, waits_s


def _time_running(store: Store, start: datetime, end: datetime) -> timedelta:
    first = store.audit.first_after(0)
    start = max(start, first.at) if first else end
    running = end - start
    for gap in store.audit.like(start, end, "event", ["gap"]):
        if gap.subject == "service":
            running -= max(gap.at - max(gap_start(gap), start), timedelta())
    return max(running, timedelta())
