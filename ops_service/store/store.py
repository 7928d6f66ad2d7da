"""Reads and writes the store. A change is durable once its `transaction` ends."""

from __future__ import annotations

import contextlib
import itertools
import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Generic, TypeVar

from ops_service.store.database import FILE_NAME, open_database
from ops_service.store.incident_records import Alarm, Incident, MomentRecord, Notice
from ops_service.store.leak_records import LeakRecord, LeakSamples
from ops_service.store.order_records import ApprovalRecord, Isolation
from ops_service.store.outbox import Outbox
from ops_service.store.readings import QUALITIES, Readings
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
from ops_service.store.series_pages import means, point_pages, reading_pages
from ops_service.store.shift_records import LogbookEntry, ReasonRecord
from ops_service.store.twin_records import ModelVersion, SavingHour

Record = TypeVar("Record", bound=Numbered)

SWITCHES_KEPT = timedelta(days=2)
"""The least that pumps' starts and stops are kept, since the guard counts a day's starts."""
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

    def like(
        self, start: datetime, end: datetime, field: str, patterns: Sequence[str], limit: int = -1
    ) -> list[Record]:
        """As `between`, of those whose field fits one of the patterns, such as `*_alarm`."""
        fits = " OR ".join(["json_extract(body, ?) GLOB ?"] * len(patterns))
        values = (each for pattern in patterns for each in (f"$.{field}", pattern))
        condition = f"at_ms BETWEEN ? AND ? AND ({fits}) ORDER BY at_ms, id LIMIT ?"
        return self._select(condition, _ms(start), _ms(end), *values, limit)

    def times(self, start: datetime, end: datetime, limit: int) -> list[tuple[int, datetime]]:
        """The ids and times of those `between`, without reading them."""
        query = f"SELECT id, at_ms FROM {self._table} WHERE at_ms BETWEEN ? AND ? ORDER BY at_ms"
        rows = self._db.execute(f"{query} LIMIT ?", (_ms(start), _ms(end), limit))
        return [(number, _moment(ms)) for number, ms in rows]

    def first_after(self, number: int) -> Record | None:
        return next(iter(self._select("id > ? ORDER BY id LIMIT 1", number)), None)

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
    def __init__(self, folder: Path, read_only: bool = False) -> None:
        """`read_only` works beside a running service, and shows the store as it is at opening."""
        self.folder = folder.resolve()
        self._db, self._closing = (_open_snapshot if read_only else open_database)(folder)
        self.plans = Ledger(self._db, "plans", PlanRecord)
        self.commands = Ledger(self._db, "commands", Command)
        self.audit = Ledger(self._db, "audit", AuditEntry)
        self.holds = Ledger(self._db, "holds", Hold)
        self.tasks = Ledger(self._db, "tasks", CrewTask)
        self.incidents = Ledger(self._db, "incidents", Incident)
        self.alarms = Ledger(self._db, "alarms", Alarm)
        self.notices = Ledger(self._db, "notices", Notice)
        self.state_history = Ledger(self._db, "moments", MomentRecord)
        self.isolations = Ledger(self._db, "isolations", Isolation)
        self.approvals = Ledger(self._db, "approvals", ApprovalRecord)
        self.model_versions = Ledger(self._db, "model_versions", ModelVersion)
        self.savings = Ledger(self._db, "savings", SavingHour)
        self.leaks, self.leak_samples = Ledger(self._db, "leaks", LeakRecord), LeakSamples(self._db)
        self.logbook = Ledger(self._db, "logbook", LogbookEntry)
        self.plan_reasons = Ledger(self._db, "plan_reasons", ReasonRecord)
        self.outbox, self.readings = Outbox(self._db), Readings(self._db)
        self._series = {
            (kind, name): n for n, kind, name in self._db.execute("SELECT * FROM series")
        }

    def close(self) -> None:
        self._closing.close()

    def before_closing(self, call: Callable[[], object]) -> None:
        """For whatever must not outlive the store, such as a process that reads it."""
        self._closing.callback(call)

    def transaction(self) -> sqlite3.Connection:
        """Use as `with store.transaction():`."""
        return self._db

    def series_ids(self, kind: PointKind, names: Iterable[str]) -> dict[str, int]:
        """Makes those that are new, in a transaction of its own."""
        names = set(names)
        if new := [(kind, name) for name in names if (kind, name) not in self._series]:
            with self._db:
                ids = [
                    self._db.execute(
                        "INSERT INTO series (kind, name) VALUES (?, ?)", each
                    ).lastrowid
                    for each in new
                ]
            self._series.update(zip(new, ids, strict=True))
        return {name: self._series[kind, name] for name in names}

    def add_points(self, points: list[Point]) -> None:
        """For all but readings, of which there are too many to have a row each."""
        for kind in {point.kind for point in points}:
            self.series_ids(kind, (point.name for point in points if point.kind == kind))
        self._db.executemany(
            "INSERT OR REPLACE INTO points VALUES (?, ?, ?, ?, ?)",
            (
                (self._series[p.kind, p.name], _ms(p.at), p.value, p.spread, p.quality)
                for p in points
            ),
        )

    def has_series(self, kind: PointKind, name: str) -> bool:
        return (kind, name) in self._series

    def series(self) -> list[tuple[PointKind, str]]:
        return sorted(self._series)

    def points(
        self,
        kind: PointKind,
        name: str,
        start: datetime,
        end: datetime,
        limit: int | None = None,
        every_s: int | None = None,
    ) -> list[Point]:
        """With `every_s`, a point for each such time: the mean of its good values, if it has
        any.
        """
        series, span = self._series.get((kind, name), -1), (_ms(start), _ms(end))
        pages = (
            reading_pages(self._db, self.readings, series, *span)
            if kind == "reading"
            else point_pages(self._db, series, *span)
        )
        found = (
            Point(
                kind,
                name,
                _moment(ms),
                _known(value),
                _known(spread),
                QUALITIES[quality] if kind == "reading" else None,
            )
            for rows, spreads in (means(pages, 1000 * every_s) if every_s else pages)
            for (_, ms, value, quality), spread in zip(rows.tolist(), spreads.tolist(), strict=True)
        )
        return list(itertools.islice(found, limit))

    def highest(self, kind: PointKind, name: str, start: datetime, end: datetime) -> float | None:
        """None if it has no value then. Not for readings, which have no row each."""
        if kind == "reading":
            raise ValueError("readings are kept in chunks; use `points`")
        query = "SELECT max(value) FROM points WHERE series = ? AND at_ms BETWEEN ? AND ?"
        series = self._series.get((kind, name), -1)
        value: float | None = self._db.execute(query, (series, _ms(start), _ms(end))).fetchone()[0]
        return value

    def megabytes(self) -> float:
        """In use. The file does not shrink, but its free pages are used again."""
        pages, free, size = (
            self._db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return float((pages - free) * size / 1e6)

    def oldest_time(self) -> datetime | None:
        """Of the history that retention would drop."""
        firsts = [
            self.readings.oldest_ms(),
            *(
                self._db.execute(f"SELECT min(at_ms) FROM {t}").fetchone()[0]
                for t in ("plans", "moments")
            ),
        ]
        return min((_moment(ms) for ms in firsts if ms is not None), default=None)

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

    def binary_setting(self, name: str) -> bytes | None:
        row = self._db.execute("SELECT body FROM settings WHERE name = ?", (name,)).fetchone()
        return None if row is None else bytes(row[0])

    def put_binary_setting(self, name: str, body: bytes) -> None:
        self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, body))

    def remove_setting(self, name: str) -> None:
        self._db.execute("DELETE FROM settings WHERE name = ?", (name,))

    def forget_before(self, moment: datetime, keep_starts: bool = False) -> Iterator[None]:
        """Works in short steps. Orders, commands, tasks, alarms, incidents, leaks, savings, model
        versions, the logbook and the audit log are kept; with `keep_starts`, so are pumps' starts
        and stops.
        """
        while self.readings.forget_some(_ms(moment)):
            yield None
        deletions: list[tuple[str, Sequence[tuple[int, ...]]]] = [
            (f"{table} WHERE at_ms < ?", [(_ms(moment),)])
            for table in ("plans", "plan_reasons", "moments", "notices")
            + ("switches",) * (not keep_starts)
        ]
        rows = [(series, _ms(moment)) for series in self._series.values()]
        deletions += [
            ("points WHERE series = ? AND at_ms < ?", rows[k : k + 100])
            for k in range(0, len(rows), 100)
        ]
        for deletion, values in deletions:
            with self._db:
                self._db.executemany(f"DELETE FROM {deletion}", values)
            yield None


def _open_snapshot(folder: Path) -> tuple[sqlite3.Connection, contextlib.ExitStack]:
    address = f"{(folder / FILE_NAME).resolve().as_uri()}?mode=ro"
    undo = contextlib.ExitStack()
    connection = undo.enter_context(contextlib.closing(sqlite3.connect(address, uri=True)))
    # One transaction, or readings that move from batches to chunks meanwhile could be missed.
    connection.execute("BEGIN")
    return connection, undo


def _known(value: float) -> float | None:
    return None if value != value else value
