"""Lines that wait in the store until InfluxDB has taken them.

A row holds one or more lines. Its id counts all the lines ever added, up to its own last.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Sequence

MAX_REFUSED_KEPT, LINES_PER_ROW = 10_000, 2500


class Outbox:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def __len__(self) -> int:
        first = self._db.execute("SELECT id, line FROM outbox ORDER BY id LIMIT 1").fetchone()
        last_id = self._db.execute("SELECT max(id) FROM outbox").fetchone()[0]
        return 0 if first is None else int(last_id - first[0] + first[1].count("\n") + 1)

    def add(self, lines: Sequence[str]) -> None:
        added = self._added()
        for k in range(0, len(lines), LINES_PER_ROW):
            part = lines[k : k + LINES_PER_ROW]
            self._db.execute(
                "INSERT INTO outbox VALUES (?, ?)", (added + k + len(part), "\n".join(part))
            )

    def oldest(self, count: int) -> tuple[int, list[str]]:
        """About so many lines, and the id to settle them by."""
        last_id = 0
        lines: list[str] = []
        rows = self._db.execute("SELECT id, line FROM outbox ORDER BY id")
        while len(lines) < count and (row := rows.fetchone()):
            last_id = row[0]
            lines += row[1].split("\n")
        rows.close()
        return last_id, lines

    def settle(self, last_id: int, refused: list[tuple[str, str]]) -> None:
        self._db.execute("DELETE FROM outbox WHERE id <= ?", (last_id,))
        self._db.executemany("INSERT INTO outbox_refused (line, reason) VALUES (?, ?)", refused)
        self._db.execute(
            "DELETE FROM outbox_refused WHERE id <= (SELECT max(id) FROM outbox_refused) - ?",
            (MAX_REFUSED_KEPT,),
        )

    def keep_newest(self, count: int) -> int:
        """Returns how many lines were dropped."""
        before = len(self)
        self._db.execute("DELETE FROM outbox WHERE id <= ?", (self._added() - count,))
        return before - len(self)

    def _added(self) -> int:
        row = self._db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'outbox'").fetchone()
        return int(row[0]) if row else 0
