"""Reads day-ahead electricity prices as exchanges and their data portals publish them."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

from connectors.files.numbers import parse_number
from connectors.files.table import Spelling, Table, parse_table
from connectors.files.text import FileError

PriceUnit = Literal["per_kwh", "per_mwh", "cents_per_kwh"]

MAX_PERIODS = 200_000
_FACTORS: dict[PriceUnit, float] = {"per_kwh": 1, "per_mwh": 1e-3, "cents_per_kwh": 1e-2}
_ZONES = {"UTC": "UTC", "CET": "Europe/Brussels", "EET": "Europe/Helsinki", "WET": "Europe/Lisbon"}


def parse_prices(
    text: str, spelling: Spelling, column: str | None = None, unit: PriceUnit | None = None
) -> list[tuple[datetime, datetime, float]]:
    """(start, end, price per kWh) in order. A row lasts until the next, or the usual interval."""
    table = parse_table(text, spelling)
    if len(table.rows) > MAX_PERIODS:
        raise FileError(f"it has {len(table.rows)} prices; the limit is {MAX_PERIODS}")
    k = _price_column(table, column)
    factor, decimal, zone = _FACTORS[unit or _unit(table, k)], table.decimal([k]), _zone(table)
    prices: dict[datetime, float] = {}
    for row, (cells, start) in enumerate(zip(table.rows, table.times(zone), strict=True)):
        value = parse_number(cells[k], decimal)
        if value is None:
            raise FileError(f"line {table.lines[row]}: {cells[k]!r} is not a price")
        if start is None and not math.isnan(value):
            raise table.skipped_hour(row, zone)
        if start is None or (math.isnan(value) and start in prices):
            continue
        if not math.isnan(prices.get(start, math.nan)) and prices[start] != value:
            raise FileError(
                f"line {table.lines[row]}: a second, "
                f"different price for {cells[table.time_column]}; "
                f"keep one area and auction, and check {spelling.zone_option}"
            )
        prices[start] = value
    starts = sorted(prices)
    gaps = [later - earlier for earlier, later in itertools.pairwise(starts)]
    usual = Counter(gaps).most_common(1)[0][0] if gaps else timedelta(hours=1)
    longest = max(usual, timedelta(hours=1))
    lengths = [gap if gap <= longest else usual for gap in [*gaps, *(gaps[-1:] or [usual])]]
    periods = [
        (start, start + length, prices[start] * factor)
        for start, length in zip(starts, lengths, strict=False)
        if not math.isnan(prices[start])
    ]
    if not periods:
        raise FileError(f"column {table.heading[k]!r} holds no prices")
    return periods


def _price_column(table: Table, wanted: str | None) -> int:
    names = table.heading
    filled = [
        k
        for k, name in enumerate(names)
        if name and k != table.time_column and any(_is_number(row[k]) for row in table.rows)
    ]
    if wanted is not None:
        text = wanted.casefold()
        found = [k for k in filled if names[k].casefold() == text]
        found = found or [k for k in filled if text in names[k].casefold()]
    else:
        priced = [
            k for k in filled if re.search(r"price|preis|prix|[mk]wh", names[k], re.IGNORECASE)
        ]
        found = (
            [k for k in priced if re.search(r"day.?ahead", names[k], re.IGNORECASE)]
            or priced
            or filled
        )
        # SMARD exports every neighbouring market beside its own.
        home = ("deutschland/luxemburg", "germany/luxembourg")
        found = [k for k in found if names[k].casefold().startswith(home)] or found
    if len(found) != 1:
        choices = ", ".join(repr(names[k]) for k in found or filled) or "none has numbers"
        raise FileError(f"which column holds the prices? Set tariff.column to one of: {choices}")
    return found[0]


def _is_number(cell: str) -> bool:
    values = (parse_number(cell, "."), parse_number(cell, ","))
    return any(value is not None and not math.isnan(value) for value in values)


def _unit(table: Table, column: int) -> PriceUnit:
    for text in (table.heading[column], " ".join(table.rows[0])):
        if re.search(r"mwh", text, re.IGNORECASE):
            return "per_mwh"
        if re.search(
            r"(?<![a-z])(ct|c|cents?|p|pence|öre|øre|¢)[ _]?(/|per)[ _]?kwh", text, re.IGNORECASE
        ):
            return "cents_per_kwh"
        if re.search(r"kwh", text, re.IGNORECASE):
            return "per_kwh"
    raise FileError(
        f"column {table.heading[column]!r} does not say whether it is per kWh or per MWh; "
        f"set tariff.unit to one of: {', '.join(_FACTORS)}"
    )


def _zone(table: Table) -> tzinfo:
    """The zone that the time column's heading names, else the user's."""
    named = re.search(
        r"(?<![a-z])(UTC|CET|EET|WET)(?![a-z+-])", table.heading[table.time_column], re.IGNORECASE
    )
    if named:
        return UTC if named[1].upper() == "UTC" else ZoneInfo(_ZONES[named[1].upper()])
    if table.heading[table.time_column].casefold() == "datum von":  # SMARD keeps German time
        return ZoneInfo("Europe/Berlin")
    return table.spelling.zone
