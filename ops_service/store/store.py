"""Reads and writes the store. A change is durable once its `transaction` ends."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Generic, TypeVar

from ops_service.store.database import open_database
from ops_service.store.incident_records import Alarm, Incident, MomentRecord, Notice
from ops_service.store.outbox import Outbox
from ops_service.store.records import (
    AuditEntry,
    Command,
    CrewTask,
    Hold,
    Numbered,
    PlanRecord,
    Point,
    PointKind,
)

Record = TypeVar("Record", bound=Numbered)

LAST_ID = 2**63 - 1


def _ms(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)


def _moment(ms: int) -> datetime:
    return datetime.fromtimestamp(ms / 1000, UTC)


class Ledger(Generic[Record]):
    """A table of numbered records."""

    def __init__(self, connection: sqlite3.Connection, table: str, kind: type[Record]) -> None:
        self._db, self._table = connection, table
        self._kind: type[Record] = kind

    def add(self, record: Record, at: datetime) -> Record:
        body = record.model_dump_json(exclude={"id"})
        row = self._db.execute(
            f"INSERT INTO {self._table} (at_ms, body) VALUES (?, ?)", (_ms(at), body)
        )
        return record.model_copy(update={"id": row.lastrowid})

    def update(self, record: Record) -> None:
        body = record.model_dump_json(exclude={"id"})
        self._db.execute(f"UPDATE {self._table} SET body = ? WHERE id = ?", (body, record.id))

    def remove(self, number: int) -> None:
        self._db.execute(f"DELETE FROM {self._table} WHERE id = ?", (number,))

    def get(self, number: int) -> Record | None:
        return next((r for r in self.latest(1, min(number + 1, LAST_ID)) if r.id == number), None)

    def latest(self, limit: int, before: int = LAST_ID) -> list[Record]:
        """Newest first."""
        return self._select("id < ? ORDER BY id DESC LIMIT ?", before, limit)

    def where(self, field: str, value: object) -> list[Record]:
        """Oldest first."""
        return self._select("json_extract(body, ?) IS ? ORDER BY id", f"$.{field}", value)

    def between(self, start: datetime, end: datetime, limit: int = -1) -> list[Record]:
        return self._select(
            "at_ms BETWEEN ? AND ? ORDER BY at_ms, id LIMIT ?", _ms(start), _ms(end), limit
        )

    def at(self, moment: datetime) -> Record | None:
        """The last one that is no later."""
        return next(
            iter(self._select("at_ms <= ? ORDER BY at_ms DESC, id DESC LIMIT 1", _ms(moment))), None
        )

    def _select(self, condition: str, *values: object) -> list[Record]:
        rows = self._db.execute(f"SELECT id, body FROM {self._table} WHERE {condition}", values)
        return [
            self._kind.model_validate_json(body).model_copy(update={"id": n}) for n, body in rows
        ]


class Store:
    def __init__(self, folder: Path) -> None:
        self._db, self._lock = open_database(folder)
        self.plans = Ledger(self._db, "plans", PlanRecord)
        self.commands = Ledger(self._db, "commands", Command)
        self.audit = Ledger(self._db, "audit", AuditEntry)
        self.holds = Ledger(self._db, "holds", Hold)
        self.tasks = Ledger(self._db, "tasks", CrewTask)
        self.incidents = Ledger(self._db, "incidents", Incident)
        self.alarms = Ledger(self._db, "alarms", Alarm)
        self.notices = Ledger(self._db, "notices", Notice)
        self.moments = Ledger(self._db, "moments", MomentRecord)
        self.outbox = Outbox(self._db)

    def close(self) -> None:
        self._db.close()
        self._lock.release()

    def transaction(self) -> sqlite3.Connection:
        """Use as `with store.transaction():`."""
        return self._db

    def add_points(self, points: list[Point]) -> None:
        names = {(point.kind, point.name) for point in points}
        self._db.executemany("INSERT OR IGNORE INTO series (kind, name) VALUES (?, ?)", names)
        self._db.executemany(
            "INSERT OR REPLACE INTO points SELECT id, ?, ?, ?, "
            "? FROM series WHERE kind = ? AND name = ?",
            ((_ms(p.at), p.value, p.spread, p.quality, p.kind, p.name) for p in points),
        )

    def has_series(self, kind: PointKind, name: str) -> bool:
        return bool(
            self._db.execute(
                "SELECT 1 FROM series WHERE kind = ? AND name = ?", (kind, name)
            ).fetchone()
        )

    def series(self) -> list[tuple[PointKind, str]]:
        return self._db.execute("SELECT kind, name FROM series ORDER BY kind, name").fetchall()

    def points(
        self,
        kind: PointKind,
        name: str,
        start: datetime,
        end: datetime,
        limit: int = -1,
        every_s: int | None = None,
    ) -> list[Point]:
        """With `every_s`, a point for each such time: the mean of its good values, if it has
        any.
        """
        columns, grouping = "at_ms, value, spread, quality", ""
        if every_s:
            good = "coalesce(quality, 'good') = 'good'"
            columns = (
                f"min(at_ms), avg(value) FILTER (WHERE {good}), avg(spread), "
                f"iif(sum({good}), max(quality) FILTER (WHERE {good}), min(quality))"
            )
            grouping = f"GROUP BY at_ms / {1000 * int(every_s)}"
        rows = self._db.execute(
            f"SELECT {columns} FROM points JOIN series ON series.id = series "
            f"WHERE kind = ? AND name = ? AND at_ms BETWEEN ? AND ? {grouping} ORDER BY 1 LIMIT ?",
            (kind, name, _ms(start), _ms(end), limit),
        )
        return [Point(kind, name, _moment(ms), *rest) for ms, *rest in rows]

    def last_time(self) -> datetime | None:
        ms = self._db.execute("SELECT max(at_ms) FROM audit").fetchone()[0]
        return None if ms is None else _moment(ms)

    def add_switches(self, switches: Iterable[tuple[str, datetime, bool]]) -> None:
        rows = ((pump, _ms(at), running) for pump, at, running in switches)
        self._db.executemany("INSERT INTO switches VALUES (?, ?, ?)", rows)

    def switches(self, since: datetime) -> list[tuple[str, datetime, bool]]:
        query = "SELECT pump, at_ms, running FROM switches WHERE at_ms >= ? ORDER BY rowid"
        return [
            (pump, _moment(ms), bool(on)) for pump, ms, on in self._db.execute(query, (_ms(since),))
        ]

    def setting(self, name: str) -> Any:
        row = self._db.execute("SELECT body FROM settings WHERE name = ?", (name,)).fetchone()
        return None if row is None else json.loads(row[0])

    def put_setting(self, name: str, value: object) -> None:
        self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, json.dumps(value)))

    def forget_before(self, moment: datetime) -> None:
        """What people and the service did is kept for good: commands, alarms, incidents, audit."""
        for table, also in (
            ("points", "series IN (SELECT id FROM series) AND"),
            ("plans", ""),
            ("switches", ""),
            ("moments", ""),
            ("notices", ""),
        ):
            self._db.execute(f"DELETE FROM {table} WHERE {also} at_ms < ?", (_ms(moment),))
