"""Lines that wait in the store until InfluxDB has taken them."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable

MAX_REFUSED_KEPT = 10_000


class Outbox:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def __len__(self) -> int:
        # Lines leave oldest first, so their ids have no gaps.
        query = "SELECT (SELECT max(id) FROM outbox) - (SELECT min(id) FROM outbox) + 1"
        return int(self._db.execute(query).fetchone()[0] or 0)

    def add(self, lines: Iterable[str]) -> None:
        self._db.executemany("INSERT INTO outbox (line) VALUES (?)", ((line,) for line in lines))

    def oldest(self, count: int) -> tuple[int, list[str]]:
        """The id of the last of them, and the lines."""
        rows = self._db.execute(
            "SELECT id, line FROM outbox ORDER BY id LIMIT ?", (count,)
        ).fetchall()
        return (rows[-1][0] if rows else 0), [line for _, line in rows]

    def settle(self, last_id: int, refused: list[tuple[str, str]]) -> None:
        self._db.execute("DELETE FROM outbox WHERE id <= ?", (last_id,))
        self._db.executemany("INSERT INTO outbox_refused (line, reason) VALUES (?, ?)", refused)
        self._db.execute(
            "DELETE FROM outbox_refused WHERE id <= (SELECT max(id) FROM outbox_refused) - ?",
            (MAX_REFUSED_KEPT,),
        )

    def keep_newest(self, count: int) -> int:
        """Returns how many were dropped."""
        query = "DELETE FROM outbox WHERE id <= (SELECT max(id) FROM outbox) - ?"
        return self._db.execute(query, (count,)).rowcount
