"""Splits CSV text into rows of cells, and finds the heading among titles and notes."""

from __future__ import annotations

import csv
import io
import re
from itertools import takewhile

from connectors.files.text import FileError
from connectors.files.times import parse_stamp

Row = list[str]

LEAD_ROWS = 100
_TIME_HEADING = re.compile(r"time|date|zeit|datum|epoch|mtu|start|fecha|^ts$", re.IGNORECASE)
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?", re.IGNORECASE)


def split(text: str) -> tuple[str, list[tuple[int, Row]]]:
    """The separator, and each row that says something, with its line."""
    delimiter = _delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [_unwrap(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise FileError(
            f"line {reader.line_num}: {error}; is a quotation mark left open?"
        ) from None
    return delimiter, [(line, row) for line, row in rows if any(row) and not _is_remark(row[0])]


def start_of(cell: str) -> str:
    """A cell may hold an interval."""
    return re.split(r" [-\u2013] ", cell)[0].strip()


def find_heading(rows: list[Row]) -> tuple[int, int]:
    """The heading's row, and the column of times.

    A title may hold a date, but not a run of them.
    """
    rows = rows[:LEAD_ROWS]
    for numbers_too in (False, True):
        timed = [
            [k for k, cell in enumerate(row) if parse_stamp(start_of(cell), numbers_too)]
            for row in rows
        ]
        found = []
        for at in (at for at in range(1, len(rows)) if timed[at] and not timed[at - 1]):
            above = [
                k
                for k in range(max(at - 3, 0), at)
                if not timed[k] and _could_head(rows[k], rows[at])
            ]
            named = [k for k in above if any(map(_TIME_HEADING.search, rows[k]))]
            for k in (named or above)[-1:]:
                heading = rows[k]
                columns = [
                    c
                    for c in timed[at]
                    if c < len(heading) and (not numbers_too or _TIME_HEADING.search(heading[c]))
                ]
                if columns:
                    column = next((c for c in columns if heading[c] == "_time"), columns[0])
                    run = sum(1 for _ in takewhile(bool, timed[at:]))
                    found.append((min(run, 4), rows.index(heading), column))
        if found:
            return max(found, key=lambda each: each[0])[1:]
        if not numbers_too and timed and all(timed[-2:]):
            raise FileError("the table has no heading; name its columns in a first row")
    raise FileError("found no column of dates and times, such as 2025-03-30 14:00")


def clock_column(rows: list[Row], date_column: int) -> int | None:
    """The column of clock times, where the dates stand alone in theirs."""
    row = next((r for r in rows if len(r) > date_column and parse_stamp(r[date_column])), None)
    if row is None or re.search(r"\d[ T]\d\d?(:|$)", row[date_column]):
        return None
    return next((k for k, cell in enumerate(row) if _CLOCK.fullmatch(start_of(cell))), None)


def _could_head(row: Row, data: Row) -> bool:
    named, filled = sum(map(bool, row)), sum(map(bool, data))
    return (
        filled >= 1
        and len(row) >= 2
        and named >= (filled - 1 if not row[0] else max(2, 0.4 * filled))
    )


def _unwrap(cell: str) -> str:
    """Strips space, and what spreadsheets add to keep a cell as text."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and not cell.endswith("'") else cell


def _is_remark(first: str) -> bool:
    is_heading = first == "#" or _TIME_HEADING.fullmatch(first.lstrip("# "))
    return (first.startswith("#") and not is_heading) or first.lower().startswith("sep=")


def _delimiter(text: str) -> str:
    """The separator that most lines hold. A comma may be a decimal mark, so it comes last."""
    if stated := re.match(r'"?sep=(.)', text, re.IGNORECASE):
        return stated[1]
    lines = [re.sub(r'"[^"]*"', "q", line).strip() for line in text[:200_000].split("\n")[:200]]
    commas = sum("," in line for line in lines)
    for delimiter in "\t;|":
        holding = sum(delimiter in line for line in lines)
        if holding >= 2 and 2 * holding > commas:
            return delimiter
    return ","
