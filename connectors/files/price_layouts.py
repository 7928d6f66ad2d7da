"""Turns price tables whose periods run across the page into tables with a row per period."""

from __future__ import annotations

import re

from connectors.files.cells import LEAD_ROWS, Grid, Row, clock_span
from connectors.files.text import FileError
from connectors.files.times import Stamp, parse_stamp

FEWEST_PERIODS = 23
_PERIOD = re.compile(r"(?:he?|hour|hora)? ?(\d{1,3})(?: ?q([1-4])| ?[ab*]|[.,]0+)?", re.IGNORECASE)


def period_number(cell: str) -> int | None:
    """Of 7, H7, 3B or H2Q3, which is the day's seventh quarter of an hour."""
    found = _PERIOD.fullmatch(cell)
    if found is None:
        return None
    return 4 * (int(found[1]) - 1) + int(found[2]) if found[2] else int(found[1])


def row_per_period(grid: Grid) -> Grid:
    """Any other table comes back as it is."""
    if grid.rows and grid.rows[0][1][0].upper().startswith("MARGINALPDBC"):
        return _marginal_prices(grid)
    at = next((k for k, (_, row) in enumerate(grid.rows[:LEAD_ROWS]) if _periods(row)), None)
    if at is None:
        return grid
    line, heading = grid.rows[at]
    lead = min(_periods(heading))
    if any(stamp.seconds for _, row in grid.rows[at:] for stamp in _stamps(row[:lead])):
        return grid  # its rows have times of their own, so the numbers are areas
    titles = [row for _, row in grid.rows[:at]]
    names: dict[str, None] = {}
    cells: dict[tuple[str, int, str], tuple[int, dict[str, str]]] = {}
    periods: dict[int, str] = {}
    above = titles.copy()
    for line, row in grid.rows[at:]:
        dates = set(filter(_is_date, row[:lead]))
        if (found := _periods(row)) and not (dates and periods):
            days = dates or {cell for each in above for cell in each if _is_date(cell)}
            periods, above = found, []
        elif sum(bool(re.fullmatch(r"[^a-z/:]*\d\W*", cell)) for cell in row[lead:]) < 2:
            above.append(row)
        else:
            own = dates or days
            if len(own) != 1:
                raise FileError(
                    f"line {line}: which day are these prices for? "
                    "Begin the row with its date, or put one date in a cell above the table"
                )
            name = " ".join(cell for cell in row[:lead] if cell and cell not in own) or "price"
            names[name] = None
            for k, period in periods.items():
                values = cells.setdefault((min(own), k, period), (line, {}))[1]
                value = row[k] if k < len(row) else ""
                if values.setdefault(name, value) != value:
                    raise FileError(f"line {line}: a second, different row of {name!r}; keep one")
    top = grid.rows[at][0]
    rows = [(top, [" ".join(filter(None, row))]) for row in titles]
    corner = [cell for cell in heading[:lead] if cell and not _is_date(cell)]
    rows.append((top, ["date", " ".join(["period", *corner]), *names]))
    rows += [
        (line, [day, period, *(values.get(name, "") for name in names)])
        for (day, _, period), (line, values) in cells.items()
    ]
    return Grid(grid.delimiter, rows)


def _periods(row: Row) -> dict[int, str]:
    """By column, if the row names the periods of a day: as 1, 2, 3 or by the clock."""
    if len(row) < FEWEST_PERIODS:
        return {}
    numbers = {k: n for k, cell in enumerate(row) if (n := period_number(cell)) is not None}
    counted = list(dict.fromkeys(numbers.values()))
    is_count = counted in (list(range(len(counted))), list(range(1, len(counted) + 1)))
    columns = list(numbers) if is_count else []
    columns = columns or [k for k, cell in enumerate(row) if clock_span(cell)]
    return {k: row[k] for k in columns} if len(columns) >= FEWEST_PERIODS else {}


def _stamps(cells: Row) -> list[Stamp]:
    return [stamp for cell in cells if (stamp := parse_stamp(cell))]


def _is_date(cell: str) -> bool:
    return cell[:1].isdecimal() and any(not stamp.seconds for stamp in _stamps([cell]))


def _marginal_prices(grid: Grid) -> Grid:
    """OMIE's short form has no heading: year, month, day, period, Portugal's price, Spain's."""
    line, title = grid.rows[0]
    heading = ["date", "period", "Portugal (EUR/MWh)", "Spain (EUR/MWh)"]
    rows = [(line, ["-".join(row[:3]), *row[3:]]) for line, row in grid.rows if row[0].isdecimal()]
    return Grid(grid.delimiter, [(line, title[:1]), (line, heading), *rows])
