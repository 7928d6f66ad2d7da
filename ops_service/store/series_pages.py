"""Reads a series a page at a time, so that a long stretch needs no more memory than a short one."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator

import numpy as np

from ops_service.store.readings import QUALITIES, ROW, Readings, Rows, joined

PAGE_POINTS = 10_000
Page = tuple[Rows, Rows]
"""One or more rows in order of time, and the spread of each."""


def point_pages(
    connection: sqlite3.Connection, series: int, first_ms: int, last_ms: int
) -> Iterator[Page]:
    cursor = connection.execute(
        "SELECT at_ms, value, spread, quality FROM points "
        "WHERE series = ? AND at_ms BETWEEN ? AND ? ORDER BY at_ms",
        (series, first_ms, last_ms),
    )
    while found := cursor.fetchmany(PAGE_POINTS):
        rows = [(0, ms, value, QUALITIES.index(q or "good")) for ms, value, _, q in found]
        yield np.array(rows, ROW), np.array([row[2] for row in found], dtype=float)


def reading_pages(
    connection: sqlite3.Connection, readings: Readings, series: int, first_ms: int, last_ms: int
) -> Iterator[Page]:
    """With those that store format 1 kept among the points."""

    def among_points(from_ms: int, to_ms: int) -> Iterator[Rows]:
        return (rows for rows, _ in point_pages(connection, series, from_ms, to_ms))

    def in_order() -> Iterator[Rows]:
        next_ms = first_ms
        for page in readings.pages(series, first_ms, last_ms):
            begins_ms, ends_ms = page["at_ms"][[0, -1]].tolist()
            yield from among_points(next_ms, begins_ms - 1)
            rows = joined([*among_points(begins_ms, ends_ms), page])
            yield rows[np.argsort(rows["at_ms"], kind="stable")]
            next_ms = ends_ms + 1
        yield from among_points(next_ms, last_ms)

    return ((rows, np.full(len(rows), np.nan)) for rows in in_order())


def means(pages: Iterable[Page], every_ms: int) -> Iterator[Page]:
    """A row for each interval: the mean of its good values, and its widest spread."""
    rows, spreads = np.zeros(0, ROW), np.zeros(0)
    for page in pages:
        rows, spreads = joined([rows, page[0]]), np.append(spreads, page[1])
        # The last interval may go on in the next page.
        if whole := np.searchsorted(rows["at_ms"], rows["at_ms"][-1] // every_ms * every_ms):
            yield _means(rows[:whole], spreads[:whole], every_ms)
            rows, spreads = rows[whole:], spreads[whole:]
    if len(rows):
        yield _means(rows, spreads, every_ms)


def _means(rows: Rows, spreads: Rows, every_ms: int) -> Page:
    firsts = np.unique(rows["at_ms"] // every_ms, return_index=True)[1]
    good, found = (rows["quality"] == 0) & ~np.isnan(rows["value"]), rows[firsts]
    counts = np.add.reduceat(good.astype(int), firsts)
    found["value"] = np.add.reduceat(np.where(good, rows["value"], 0), firsts) / np.where(
        counts, counts, np.nan
    )
    found["quality"] = np.minimum.reduceat(rows["quality"], firsts)
    return found, np.maximum.reduceat(spreads, firsts)
