"""Puts on record each time in which the service was blind, unable or absent."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime, timedelta

from connectors.field import Connector
from ops_service.live.clock import Clock
from ops_service.live.records.journal import Journal
from ops_service.store.records import AuditEntry


class Gaps:
    def __init__(self, clock: Clock, journal: Journal, connectors: Mapping[str, Connector]) -> None:
        self._clock, self._journal, self._connectors = clock, journal, connectors
        self._up: set[str] = set()
        self._since: dict[str, tuple[datetime, str]] = {}
        self._alive = journal.store.setting("alive")
        """As the last run left it."""

    def note_start(self, last_alive: datetime | None) -> None:
        if (alive := self._alive) and last_alive:
            how = "was stopped" if alive["stopped"] else "ended without warning"
            self._record("service", last_alive, f"the service {how}")

    def watch_connectors(self) -> None:
        for name, connector in self._connectors.items():
            if connector.connected != (name in self._up):
                self._up ^= {name}
                self._journal.remark(
                    "connected" if connector.connected else "disconnected",
                    name,
                    connector.problem or connector.detail,
                )
                self.note(
                    name, None if connector.connected else connector.problem or "the link was down"
                )

    def note(self, subject: str, problem: str | None) -> None:
        """A gap lasts from a subject's first problem until it has none."""
        if problem is not None:
            self._since.setdefault(subject, (self._clock(), problem))
        elif subject in self._since:
            self._record(subject, *self._since.pop(subject))

    def note_step(self, step: timedelta) -> None:
        self._record("clock", self._clock() - step, "the clock was set; open orders moved with it")
        self._since = {name: (at + step, why) for name, (at, why) in self._since.items()}

    def _record(self, subject: str, since: datetime, why: str) -> None:
        span = f"{since:%Y-%m-%d %H:%M:%S} to {self._clock():%Y-%m-%d %H:%M:%S} UTC"
        self._journal.remark("gap", subject, f"{span}: {why}")


def gap_start(entry: AuditEntry) -> datetime:
    """Of an entry `gap`, which is made as the gap ends."""
    return datetime.fromisoformat(f"{entry.detail[:19]}Z")
