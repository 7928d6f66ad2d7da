"""The record of readings, which can arrive by the thousand each second.

They are appended in batches, each one row and durable at once. Every few minutes the batches are
sorted into a chunk for each tag, a little at a time, so that a tag's history is quick to read.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

QUALITIES = (
    "good", "bad quality", "uncertain quality", "clock skew",
    "out of order", "out of range", "rate of change",
)  # fmt: skip
"""Stored by place, so they are only ever added to."""
ROW = np.dtype([("series", "<u4"), ("at_ms", "<i8"), ("value", "<f8"), ("quality", "u1")])
"""A missing value is NaN."""
SORT_AFTER_BATCHES, SORT_AFTER_ROWS, SERIES_AT_ONCE = 600, 300_000, 250
PAGE_ROWS = 50_000
"""About so many are in memory at once while a series is read."""
_UNSORTED = 2**63
"""Stands for the batches, which arrived after every chunk."""
Rows = NDArray[Any]


def joined(parts: Iterable[Rows]) -> Rows:
    # Far quicker than np.concatenate, which compares the fields of every part.
    return np.frombuffer(b"".join(part.tobytes() for part in parts), ROW)


class Readings:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection
        saved = connection.execute("SELECT id, body FROM reading_batches ORDER BY id")
        self._batches: list[tuple[int, Rows]] = [(n, np.frombuffer(body, ROW)) for n, body in saved]
        self._sorting: Iterator[None] | None = None

    def write(self, rows: Sequence[tuple[int, int, float, int]]) -> tuple[int, Rows]:
        """Within a transaction. Hand the result to `written` once that has ended."""
        batch = np.array(rows, ROW)
        added = self._db.execute(
            "INSERT INTO reading_batches (body) VALUES (?)", (batch.tobytes(),)
        )
        return added.lastrowid or 0, batch

    def written(self, batch: tuple[int, Rows]) -> None:
        self._batches.append(batch)

    def between(self, series: int, first_ms: int, last_ms: int) -> Rows:
        """All the `pages` at once."""
        return joined(self.pages(series, first_ms, last_ms))

    def pages(self, series: int, first_ms: int, last_ms: int) -> Iterator[Rows]:
        """In order of time; of two for one millisecond, the later to arrive. No page is empty."""
        chunks = self._db.execute(
            "SELECT id, first_ms FROM reading_chunks WHERE series = ? "
            "AND last_ms >= ? AND first_ms <= ? ORDER BY first_ms",
            (series, first_ms, last_ms),
        )
        recent = joined(batch[batch["series"] == series] for _, batch in self._batches)
        held, count, enough = {_UNSORTED: recent}, 0, PAGE_ROWS
        # Late readings make chunks overlap, so a page ends where the next chunk begins.
        for number, begins_ms in chain(chunks, [(None, last_ms + 1)]):
            if number is None or count >= enough:
                rows = joined(held[n] for n in sorted(held))[::-1]
                rows = rows[(rows["at_ms"] >= first_ms) & (rows["at_ms"] < begins_ms)]
                if len(rows):
                    yield rows[np.unique(rows["at_ms"], return_index=True)[1]]
                later = ((n, part[part["at_ms"] >= begins_ms]) for n, part in held.items())
                held = {n: part for n, part in later if len(part)}
                count, enough = 0, max(PAGE_ROWS, sum(map(len, held.values())))
            if number is not None:
                query = "SELECT body FROM reading_chunks WHERE id = ?"
                held[number] = np.frombuffer(self._db.execute(query, (number,)).fetchone()[0], ROW)
                count += len(held[number])

    def sort_some(self) -> bool:
        """Does a few milliseconds of the sorting, if any is due. Returns whether there is more."""
        is_due = (
            len(self._batches) >= SORT_AFTER_BATCHES
            or sum(len(b) for _, b in self._batches) >= SORT_AFTER_ROWS
        )
        sorting, self._sorting = self._sorting or (self._sort() if is_due else None), None
        if sorting is not None and next(sorting, StopIteration) is not StopIteration:
            self._sorting = sorting
        return self._sorting is not None

    def forget_some(self, before_ms: int) -> bool:
        """Drops the oldest chunks, if they are old enough. Returns whether there may be more."""
        oldest = "SELECT id FROM reading_chunks ORDER BY id LIMIT 200"
        with self._db:
            return (
                self._db.execute(
                    f"DELETE FROM reading_chunks WHERE id IN ({oldest}) AND kept_ms < ?",
                    (before_ms,),
                ).rowcount
                > 0
            )

    def oldest_ms(self) -> int | None:
        row = self._db.execute("SELECT kept_ms FROM reading_chunks ORDER BY id LIMIT 1").fetchone()
        return row and int(row[0])

    def _sort(self) -> Iterator[None]:
        """If it is cut short, the batches are still there, and reading drops the repeats."""
        count, last_id = len(self._batches), self._batches[-1][0]
        rows = joined(batch for _, batch in self._batches)
        series = np.ascontiguousarray(rows["series"])
        order = np.argsort(
            series.astype(np.uint16) if series.max() < 2**16 else series, kind="stable"
        )
        edges = [0, *(np.flatnonzero(np.diff(series[order])) + 1).tolist(), len(order)]
        # One wrong clock must not keep a chunk, and all behind it, for ever.
        kept_ms = int(np.median(rows["at_ms"][-1000:]))
        yield None
        for k in range(0, len(edges) - 1, SERIES_AT_ONCE):
            bounds = np.array(edges[k : k + SERIES_AT_ONCE + 1])
            part, starts = rows[order[bounds[0] : bounds[-1]]], bounds - bounds[0]
            firsts, lasts = (
                f.reduceat(part["at_ms"], starts[:-1]).tolist() for f in (np.minimum, np.maximum)
            )
            data, cuts = part.tobytes(), (starts * ROW.itemsize).tolist()
            bodies = (data[a:b] for a, b in pairwise(cuts))
            with self._db:
                self._db.executemany(
                    "INSERT INTO reading_chunks (series, first_ms, last_ms, "
                    f"body, kept_ms) VALUES (?, ?, ?, ?, {kept_ms})",
                    zip(part["series"][starts[:-1]].tolist(), firsts, lasts, bodies, strict=True),
                )
            yield None
        with self._db:
            self._db.execute("DELETE FROM reading_batches WHERE id <= ?", (last_id,))
        del self._batches[:count]
