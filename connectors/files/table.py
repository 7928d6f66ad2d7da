"""A CSV table of timed rows: each row's time, and the format of its numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from connectors.files.cells import Row, clock_column, find_heading, split, start_of
from connectors.files.numbers import Decimal, settle_decimal
from connectors.files.text import FileError
from connectors.files.times import DateOrder, Stamp, parse_stamp, settle_order, to_utc, wall_time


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
            f"line {self.lines[row]}: the clocks of {zone} skipped "
            f"{self.rows[row][self.time_column]}; "
            f"if the file keeps another time, name its zone with {self.spelling.zone_option}"
        )


def parse_table(text: str, spelling: Spelling) -> Table:
    delimiter, numbered = split(text)
    at, column = find_heading([row for _, row in numbered])
    heading = numbered[at][1]
    clock = clock_column([row[: len(heading)] for _, row in numbered[at + 1 : at + 4]], column)
    rows: list[Row] = []
    lines, stamps, names, untimed = [], [], heading, None
    for line, row in numbered[at + 1 :]:
        # A heading again, as between InfluxDB's tables, whose columns may differ.
        if heading[column] and heading[column] in row:
            heading, names = heading + [name for name in row if name not in heading], row
            continue
        is_long = any(row[len(names) :])
        if names != heading:
            row = [dict(zip(names, row, strict=False)).get(name, "") for name in heading]
        row = (row + [""] * len(heading))[: len(heading)]
        if clock is not None:
            row[column] = f"{row[column]} {start_of(row[clock])}".strip()
        stamp = parse_stamp(start_of(row[column]), numbers_too=True)
        if stamp is None:
            # Units above the data, and totals or notes below it, are no rows of it.
            filled = [cell for cell in row if cell]
            if len(filled) > 1 and re.match(r"\d+[-/.:]\w", row[column]):
                raise FileError(f"line {line}: {row[column]!r} is not a date and time")
            if rows and not row[column] and all(re.fullmatch(r"[-\d.,]+", cell) for cell in filled):
                untimed = untimed or line
            continue
        if untimed:
            raise FileError(f"line {untimed} has values but no time")
        if is_long:
            raise FileError(
                f"line {line} has more cells than the heading; "
                f"a number or text that holds {delimiter!r} must be in quotes"
            )
        rows.append(row)
        lines.append(line)
        stamps.append(stamp)
    if not rows:
        raise FileError("no row has a date and time")
    rows = [row + [""] * (len(heading) - len(row)) for row in rows]
    heading = ["" if k == clock else name for k, name in enumerate(heading)]
    return Table(heading, rows, lines, column, stamps, delimiter, spelling)
