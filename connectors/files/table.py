"""A table of timed rows: each row's time, and the format of its numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from connectors.files.cells import Grid, Row, clock_column, clock_span, find_heading, start_of
from connectors.files.numbers import Decimal, settle_decimal
from connectors.files.text import FileError
from connectors.files.times import (
    DateOrder,
    Stamp,
    all_to_utc,
    parse_stamp,
    settle_order,
    wall_time,
)


@dataclass(frozen=True)
class Spelling:
    """What a file may leave open, and how the user is told to settle it."""

    zone: tzinfo = UTC
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    encoding: str | None = None
    sheet: str | None = None
    sheet_option: str = "--sheet"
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
    titles: list[str]
    """The lines above the heading."""
    units: list[str]
    """By column: what stands between the heading and the first row."""
    time_heading: str
    """With that of the clock times, where they have a column of their own."""
    lengths: list[timedelta | None]
    """By row: that of its range of clock times."""
    has_intervals: bool
    """Whether the cells of times give both ends."""

    def decimal(self, columns: Sequence[int]) -> Decimal:
        cells = (
            (line, row[k]) for line, row in zip(self.lines, self.rows, strict=True) for k in columns
        )
        return self.spelling.decimal or settle_decimal(
            cells, self.delimiter, self.spelling.decimal_option
        )

    def times(
        self,
        zone: tzinfo,
        series: Sequence[str] | None = None,
        walls: Sequence[datetime] | None = None,
    ) -> list[datetime | None]:
        """In UTC; None where the clock skipped. `series` says whose row each one is."""
        offsets_s = [stamp.offset_s for stamp in self.stamps]
        return all_to_utc(walls or self.walls(), offsets_s, zone, series)

    def walls(self, usual_order: DateOrder | None = None) -> list[datetime]:
        """`usual_order` serves if nothing settles it, unless the other has the days in a run."""
        try:
            order = self.spelling.date_order or settle_order(
                self.stamps, self.lines, self.time_heading, self.spelling.date_order_option
            )
        except FileError:
            if usual_order is None:
                raise
            orders: tuple[DateOrder, ...] = (usual_order, "dmy", "mdy")
            return min(map(self._walls, orders), key=lambda walls: max(walls) - min(walls))
        return self._walls(order)

    def _walls(self, order: DateOrder) -> list[datetime]:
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


def parse_table(grid: Grid, spelling: Spelling) -> Table:
    delimiter, numbered = grid
    at, column = find_heading([row for _, row in numbered])
    heading = numbered[at][1]
    body = [row for _, row in numbered[at + 1 :]]
    clock = clock_column(heading, body, column)
    has_ranges = clock is None and _ends_in_ranges([r[column] for r in body if len(r) > column])
    rows: list[Row] = []
    units, lengths, has_intervals = [""] * len(heading), [], has_ranges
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
        written, length = row[column if clock is None else clock], None
        if clock is not None or has_ranges:
            day, times = (row[column], written) if clock is not None else _day_and_range(written)
            start, length = clock_span(times) or (start_of(times), None)
            row[column] = f"{day} {start}".strip()
        stamp = parse_stamp(start_of(row[column]), numbers_too=True)
        if stamp is None:
            # Units above the data, and totals or notes below it, are no rows of it.
            filled = [cell for cell in row if cell]
            if len(filled) > 1 and re.match(r"\d+[-/.:]\w", row[column]):
                raise FileError(f"line {line}: {row[column]!r} is not a date and time")
            if rows and not row[column] and all(re.fullmatch(r"[-\d.,]+", cell) for cell in filled):
                untimed = untimed or line
            if not rows:
                units = [f"{unit} {cell}" for unit, cell in zip(units, row, strict=False)]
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
        lengths.append(length)
        has_intervals = has_intervals or bool(length) or start_of(written) != written
    if not rows:
        raise FileError("no row has a date and time")
    rows = [row + [""] * (len(heading) - len(row)) for row in rows]
    return Table(
        ["" if k == clock else name for k, name in enumerate(heading)],
        rows,
        lines,
        column,
        stamps,
        delimiter,
        spelling,
        [" ".join(filter(None, row)) for _, row in numbered[:at]],
        units + [""] * (len(heading) - len(units)),
        " ".join(heading[k] for k in (column, clock) if k is not None),
        lengths,
        has_intervals,
    )


def _day_and_range(cell: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.{6,}?)[ T]+(\d\d?(?::\d\d)?-\d\d?(?::\d\d)?)", cell)
    return (found[1], found[2]) if found else (cell, "")


def _ends_in_ranges(cells: Sequence[str]) -> bool:
    """2026-03-02 04:00-05:00 is a range, and no offset from UTC, if the offset keeps changing."""
    ends = {_day_and_range(cell)[1].partition("-")[2] for cell in cells[:1000]}
    return len(ends - {""}) > 2
