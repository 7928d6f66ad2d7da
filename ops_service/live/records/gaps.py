"""Puts on record each time in which the service was blind, unable or absent."""

from __future__ import annotations

import time
from collections.abc import Mapping
from datetime import datetime

from connectors.field import Connector
from ops_service.live.clock import Clock
from ops_service.live.records.journal import Journal

LEAP_BACK_S, LEAP_AHEAD_S = 5, 1800


class Gaps:
    def __init__(self, clock: Clock, journal: Journal, connectors: Mapping[str, Connector]) -> None:
        self._clock, self._journal, self._connectors = clock, journal, connectors
        self._up: set[str] = set()
        self._since: dict[str, tuple[datetime, str]] = {}
        self._last = clock(), time.monotonic()

    def note_start(self) -> None:
        if alive := self._journal.store.setting("alive"):
            how = "was stopped" if alive["stopped"] else "ended without warning"
            self._record("service", datetime.fromisoformat(alive["at"]), f"the service {how}")

    def watch_connectors(self) -> None:
        for name, connector in self._connectors.items():
            if connector.connected != (name in self._up):
                self._up ^= {name}
                self._journal.remark(
                    "connected" if connector.connected else "disconnected",
                    name,
                    connector.problem or "",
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

    def has_clock_gone_back(self) -> bool:
        """Also records a leap ahead."""
        (then, ticked), self._last = self._last, (self._clock(), time.monotonic())
        moved_s = (self._last[0] - then).total_seconds()
        if moved_s < -LEAP_BACK_S or moved_s - (self._last[1] - ticked) > LEAP_AHEAD_S:
            self._record("clock", then, "the clock leapt")
        return moved_s < -LEAP_BACK_S

    def _record(self, subject: str, since: datetime, why: str) -> None:
        span = f"{since:%Y-%m-%d %H:%M:%S} to {self._clock():%Y-%m-%d %H:%M:%S} UTC"
        self._journal.remark("gap", subject, f"{span}: {why}")
