"""A CSV table of timed rows: finds its separator, heading, time column and number format."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from connectors.files.numbers import Decimal, settle_decimal
from connectors.files.text import FileError
from connectors.files.times import DateOrder, Stamp, parse_stamp, settle_order, to_utc, wall_time

_TIME_HEADING = re.compile(r"time|date|zeit|datum|epoch|mtu|start|fecha|^ts$", re.IGNORECASE)
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_INTERVAL = re.compile(r" [-\u2013] ")
LEAD_ROWS = 60


@dataclass(frozen=True)
class Spelling:
    """What a file may leave open, and how the user is told to settle it."""

    zone: tzinfo = UTC
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    encoding: str | None = None
    date_order_option: str = "--date-order dmy or --date-order mdy"
    decimal_option: str = "--decimal"
    zone_option: str = "--timezone"


@dataclass(frozen=True)
class Table:
    heading: list[str]
    rows: list[list[str]]
    """Each as wide as the heading."""
    lines: list[int]
    time_column: int
    stamps: list[Stamp]
    delimiter: str
    spelling: Spelling

    def decimal(self, columns: Sequence[int]) -> Decimal:
        cells = (
            (line, row[k]) for line, row in zip(self.lines, self.rows, strict=True) for k in columns
        )
        return self.spelling.decimal or settle_decimal(
            cells, self.delimiter, self.spelling.decimal_option
        )

    def times(self, zone: tzinfo, series: Sequence[str] | None = None) -> list[datetime | None]:
        """In UTC; None where the clock skipped. `series` says whose row each one is."""
        walls = self.walls()
        newest_first = walls[0] > walls[-1]
        latest: dict[str, datetime] = {}
        found: list[datetime | None] = [None] * len(walls)
        for k in reversed(range(len(walls))) if newest_first else range(len(walls)):
            key = series[k] if series else ""
            found[k] = moment = to_utc(walls[k], self.stamps[k].offset_s, zone, latest.get(key))
            if moment is not None:
                latest[key] = moment
        return found

    def date_order(self) -> DateOrder:
        heading, spelling = self.heading[self.time_column], self.spelling
        return spelling.date_order or settle_order(
            self.stamps, self.lines, heading, spelling.date_order_option
        )

    def walls(self) -> list[datetime]:
        order = self.date_order()
        return [
            wall_time(stamp, order, line)
            for stamp, line in zip(self.stamps, self.lines, strict=True)
        ]

    def skipped_hour(self, row: int, zone: tzinfo) -> FileError:
        return FileError(
            f"line {self.lines[row]}: the clocks of {zone} skipped {self.rows[row][self.time_column]}; "
            f"if the file keeps another time, name its zone with {self.spelling.zone_option}"
        )


def interval(cell: str) -> list[str]:
    """The start, and the end if the cell has one."""
    return [part.strip() for part in _INTERVAL.split(cell)]


def parse_table(text: str, spelling: Spelling) -> Table:
    delimiter = _delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        numbered = [(reader.line_num, [_unwrap(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise FileError(
            f"line {reader.line_num}: {error}; is a quotation mark left open?"
        ) from None
    numbered = [(line, row) for line, row in numbered if any(row) and not _is_remark(row)]
    at, column = _find_heading([row for _, row in numbered[:LEAD_ROWS]])
    heading = first_heading = numbered[at][1]
    clock = _clock_column(heading, [row for _, row in numbered[at + 1 : at + 4]], column)
    rows, lines, stamps = [], [], []
    strays: list[tuple[int, str]] = []
    places = None
    for line, row in numbered[at + 1 :]:
        if (
            heading[column] and heading[column] in row
        ):  # a heading again, as between InfluxDB's tables
            heading = heading + [name for name in row if name not in heading]
            places = None if row == first_heading else row
            continue
        if places:
            row = [dict(zip(places, row, strict=False)).get(name, "") for name in heading]
        if any(row[len(heading) :]) and parse_stamp(interval(row[column])[0], True):
            raise FileError(
                f"line {line} has more cells than the heading; "
                f"a number or text that holds {delimiter!r} must be in quotes"
            )
        row += [""] * (len(heading) - len(row))
        if clock is not None:
            row[column] = f"{row[column]} {row[clock]}".strip()
        stamp = parse_stamp(interval(row[column])[0], numbers_too=True)
        if stamp is None:
            # Units above the data, and totals or notes below it, are no rows of it.
            if rows and re.search(r"\d[-/.:]\d", row[column]) and sum(map(bool, row)) > 1:
                raise FileError(f"line {line}: {row[column]!r} is not a date and time")
            if (
                rows
                and not row[column]
                and sum(bool(re.fullmatch(r"[-\d.,]+", c)) for c in row) == sum(map(bool, row))
            ):
                strays.append((line, row[column]))
            continue
        if strays:
            raise FileError(f"line {strays[0][0]} has values but no time")
        rows.append(row)
        lines.append(line)
        stamps.append(stamp)
    if not rows:
        raise FileError("no row has a date and time")
    rows = [(row + [""] * len(heading))[: len(heading)] for row in rows]
    if clock is not None:
        heading = [name if k != clock else "" for k, name in enumerate(heading)]
    return Table(heading, rows, lines, column, stamps, delimiter, spelling)


def _unwrap(cell: str) -> str:
    """Strips space, and what spreadsheets add to keep a cell as text."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and not cell.endswith("'") else cell


def _is_remark(row: list[str]) -> bool:
    return (
        row[0].startswith("#")
        and not _TIME_HEADING.fullmatch(row[0].lstrip("# "))
        and row[0] != "#"
        or row[0].lower().startswith("sep=")
    )


def _delimiter(text: str) -> str:
    """The separator that splits the most lines alike. A comma may be a decimal mark, so it yields."""
    if stated := re.match(r'"?sep=(.)', text, re.IGNORECASE):
        return stated[1]
    lines = [re.sub(r'"[^"]*"', "", line) for line in text[:200_000].split("\n")[:200]]
    lines = [line for line in lines if line.strip()]
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line.strip() for line in lines) > len(lines):
            return delimiter
    return ","


def _find_heading(rows: list[list[str]]) -> tuple[int, int]:
    """The heading's row, and the column of times."""
    for numbers_too in (False, True):
        for at, row in enumerate(rows):
            timed = [k for k, cell in enumerate(row) if parse_stamp(interval(cell)[0], numbers_too)]
            if not timed or sum(map(bool, row)) < 2:
                continue
            # A date in a title has no dates below it.
            below = [r for r in rows[at + 1 : at + 3] if len(r) > timed[0]]
            if (
                rows[at + 1 :]
                and not (below and parse_stamp(interval(below[0][timed[0]])[0], numbers_too))
                and at + 2 < len(rows)
            ):
                continue
            above = [
                k
                for k in range(at)
                if sum(map(bool, rows[k])) >= max(2, 0.6 * sum(map(bool, row)))
                or (len(rows[k]) == len(row) == 2 and rows[k][1])
            ]
            named = [k for k in above if any(_TIME_HEADING.search(cell) for cell in rows[k])]
            if numbers_too and not named:
                continue
            if not above:
                raise FileError("the table has no heading; name its columns in a first row")
            heading = rows[(named or above)[-1]]
            timed = [
                k
                for k in timed
                if k < len(heading) and (not numbers_too or _TIME_HEADING.search(heading[k]))
            ]
            if timed:
                return (named or above)[-1], next(
                    (k for k in timed if heading[k] == "_time"), timed[0]
                )
    raise FileError("found no column of dates and times, such as 2025-03-30 14:00")


def _clock_column(heading: list[str], rows: list[list[str]], date_column: int) -> int | None:
    """The column of clock times, where the dates stand alone in theirs."""
    row = next((r for r in rows if len(r) > date_column and parse_stamp(r[date_column])), None)
    if row is None or re.search(r"\d[ T]\d\d?(:|$)", row[date_column]):
        return None
    return next(
        (k for k, cell in enumerate(row[: len(heading)]) if _CLOCK.fullmatch(interval(cell)[0])),
        None,
    )
