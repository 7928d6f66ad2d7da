"""Searches the history of alarms. That is done in the worker for queries."""

from __future__ import annotations

from typing import NamedTuple

from ops_service.planning.incident_terms import Priority
from ops_service.store.incident_records import Alarm
from ops_service.store.store import Store

AT_ONCE = 2000


class AlarmFilter(NamedTuple):
    words: str
    priority: Priority | None

    def admits(self, alarm: Alarm) -> bool:
        text = _plain(f"{alarm.kind} {alarm.subject} {alarm.text}")
        has_words = all(word in text for word in _plain(self.words).split())
        return has_words and self.priority in (None, alarm.priority)


def search_alarms(store: Store, wanted: AlarmFilter, limit: int, before: int) -> list[Alarm]:
    found: list[Alarm] = []
    while len(found) < limit and (page := store.alarms.latest(AT_ONCE, before)):
        found += filter(wanted.admits, page)
        before = page[-1].id
    return found[:limit]


def _plain(text: str) -> str:
    return text.casefold().replace("_", " ")
