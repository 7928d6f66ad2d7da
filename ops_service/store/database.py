"""Opens the store's database, alone, and brings its schema up to date."""

from __future__ import annotations

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

MIGRATIONS = (
    """
    CREATE TABLE series (id INTEGER PRIMARY KEY, kind TEXT, name TEXT, UNIQUE (kind, name));
    CREATE TABLE points (
        series INTEGER, at_ms INTEGER, value REAL, spread REAL, quality TEXT,
        PRIMARY KEY (series, at_ms)
    ) WITHOUT ROWID;
    CREATE TABLE plans (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE commands (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE audit (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE holds (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE switches (pump TEXT, at_ms INTEGER, running INTEGER);
    CREATE TABLE settings (name TEXT PRIMARY KEY, body TEXT);
    CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT);
    CREATE TABLE outbox_refused (id INTEGER PRIMARY KEY, line TEXT, reason TEXT);
    """,
    """
    CREATE TABLE tasks (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE incidents (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE alarms (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE notices (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE moments (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE reading_batches (id INTEGER PRIMARY KEY AUTOINCREMENT, body BLOB);
    CREATE TABLE reading_chunks (
        id INTEGER PRIMARY KEY, series INTEGER, first_ms INTEGER, last_ms INTEGER, kept_ms INTEGER,
        body BLOB
    );
    CREATE INDEX chunks_by_series ON reading_chunks (series, last_ms, first_ms);
    CREATE INDEX moments_by_time ON moments (at_ms);
    CREATE INDEX plans_by_time ON plans (at_ms);
    """,
    """
    CREATE TABLE isolations (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE approvals (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    """,
    """
    CREATE TABLE model_versions (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE savings (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE INDEX savings_by_time ON savings (at_ms);
    """,
    """
    CREATE TABLE leaks (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE leak_samples (id INTEGER PRIMARY KEY AUTOINCREMENT, body BLOB);
    """,
    """
    CREATE TABLE logbook (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE TABLE plan_reasons (id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER, body TEXT);
    CREATE INDEX reasons_by_time ON plan_reasons (at_ms);
    CREATE INDEX audit_by_time ON audit (at_ms);
    CREATE INDEX commands_by_time ON commands (at_ms);
    """,
)
"""Script n takes a store from format n - 1 to n. A released script is never edited."""

FILE_NAME = "waterops.db"
WAL_KEPT_BYTES = 64 * 2**20


class StoreError(RuntimeError):
    pass


@contextlib.contextmanager
def hold_lock(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / "waterops.lock", thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise StoreError(
            f"another waterops is using {folder}; stop it, or use another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()


def open_database(folder: Path) -> tuple[sqlite3.Connection, contextlib.ExitStack]:
    """The second closes it, and lets go of the folder."""
    path, undo = folder / FILE_NAME, contextlib.ExitStack()
    try:
        undo.enter_context(hold_lock(folder))
        connection = undo.enter_context(contextlib.closing(sqlite3.connect(path)))
        version = connection.execute("PRAGMA user_version").fetchone()[0]
        if version > len(MIGRATIONS):
            raise sqlite3.DatabaseError(
                f"it has format {version} and this release knows {len(MIGRATIONS)}; "
                "upgrade waterops"
            )
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute(f"PRAGMA journal_size_limit = {WAL_KEPT_BYTES}")
        for number, script in enumerate(MIGRATIONS[version:], version + 1):
            connection.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT;")
    except (OSError, sqlite3.Error) as error:
        undo.close()
        raise StoreError(f"cannot open the store {path}: {error}") from None
    return connection, undo
