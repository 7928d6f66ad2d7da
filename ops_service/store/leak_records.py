"""What the store keeps of leaks. Fields are only ever added."""

from __future__ import annotations

import sqlite3
from datetime import datetime
from typing import Literal

from ops_service.planning.value import Value
from ops_service.planning.what_ifs.shutdown import Shutdown
from ops_service.store.records import Numbered
from simulator_twin.leaks.search_area import SearchArea
from simulator_twin.network.model import PipeLeak

Ending = Literal["repaired", "gone", "dismissed", "withdrawn"]
"""By a person's word, or by the readings: that it has stopped, or that it was no leak."""


class Pause(Value):
    start: datetime
    end: datetime | None = None


class LeakRecord(Numbered):
    found_by: Literal["burst_watch", "leak_watch", "person"]
    found_at: datetime
    since: datetime
    zone: str | None
    district: str | None = None
    size_lps: float | None = None
    """Estimated. None if the readings do not show it."""
    grew_until: datetime | None = None
    """Of one that has grown from nothing: when it had that size."""
    burst_since: datetime | None = None
    """While the burst watch sees it."""
    area: SearchArea | None = None
    gauge_at: str | None = None
    """The junction at which one more pressure gauge would tell most of where it is."""
    why_no_area: str | None = None
    silent_pipes: list[str] = []
    """Where crews have listened and heard nothing."""
    pipe: str | None = None
    """Where a crew has found it."""
    in_twin: tuple[PipeLeak, ...] = ()
    stuck_valves: list[str] = []
    shutdown: Shutdown | None = None
    """Of `pipe` or, until that is known, of the centre of `area`. It holds no plan."""
    shutdown_at: datetime | None = None
    """The moment from which that was simulated."""
    why_no_shutdown: str | None = None
    ordered_valves: list[str] = []
    """Those that crews have been told to shut, and not yet seen open again."""
    shut_links: list[str] = []
    """Those that crews have shut off, and not yet opened again."""
    pauses: list[Pause] = []
    """The times for which it was shut off, or which the clock has skipped."""
    awaited_tasks: list[int] = []
    incident_id: int | None = None
    needs_incident: bool = False
    """From the moment that a burst shows it, until an incident has taken it up."""
    ended_at: datetime | None = None
    ending: Ending | None = None
    ended_by: str | None = None
    current: bool = True
    """False once it has ended and nothing is shut for it."""
    revision: int = 0

    @property
    def is_running(self) -> bool:
        return not (self.ended_at or self.shut_links)

    @property
    def place(self) -> str:
        """Such as " on pipe p12". Empty if nothing is known."""
        if self.pipe:
            return f" on pipe {self.pipe}"
        where = f" in {part}" if (part := self.district or self.zone) else ""
        return where + (f" near pipe {a.pipe} ({a.probability:.0%})" if (a := self.area) else "")

    @property
    def text(self) -> str:
        size = f" of {self.size_lps:.1f} L/s" if self.size_lps else ""
        return f"{'growing ' * bool(self.grew_until)}leak {self.id}{size}{self.place}"

    def spans(self) -> list[Pause]:
        """The times for which it has lost water. There are none if it was no leak."""
        if self.ending in ("dismissed", "withdrawn"):
            return []
        found, start = [], self.since
        for pause in sorted(self.pauses, key=lambda each: each.start):
            found.append(Pause(start=start, end=min(pause.start, self.ended_at or pause.start)))
            if pause.end is None:
                break
            start = max(start, pause.end)
        else:
            found.append(Pause(start=start, end=self.ended_at))
        return [span for span in found if span.end is None or span.end > span.start]

    def lost_between_m3(self, start: datetime, end: datetime) -> float:
        """Between two times. A growing leak is taken to have grown evenly."""
        growth_s = ((self.grew_until or self.since) - self.since).total_seconds()

        def seconds_at_full_size(until: datetime) -> float:
            age_s = (until - self.since).total_seconds()
            return age_s**2 / growth_s / 2 if age_s < growth_s else age_s - growth_s / 2

        parts = ((max(span.start, start), min(span.end or end, end)) for span in self.spans())
        seconds = sum(seconds_at_full_size(b) - seconds_at_full_size(a) for a, b in parts if b > a)
        return (self.size_lps or 0) * seconds / 1000


class LeakSamples:
    """The readings that the leak watch has had, packed by the hour, oldest first."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def add(self, body: bytes, most: int) -> None:
        """Only the `most` latest are kept, whatever the clock says."""
        row = self._db.execute("INSERT INTO leak_samples (body) VALUES (?)", (body,)).lastrowid
        self._db.execute("DELETE FROM leak_samples WHERE id <= ?", ((row or 0) - most,))

    def after(self, number: int, limit: int) -> list[tuple[int, bytes]]:
        query = "SELECT id, body FROM leak_samples WHERE id > ? ORDER BY id LIMIT ?"
        return self._db.execute(query, (number, limit)).fetchall()

    def latest(self, limit: int) -> list[bytes]:
        query = "SELECT body FROM leak_samples ORDER BY id DESC LIMIT ?"
        return [body for (body,) in self._db.execute(query, (limit,))][::-1]
