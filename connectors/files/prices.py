"""Reads day-ahead electricity prices as exchanges and their data portals publish them."""

from __future__ import annotations

import math
import re
import unicodedata
from datetime import datetime, tzinfo
from itertools import pairwise
from typing import Literal

from connectors.files.cells import LEAD_ROWS, Grid, Unfilled
from connectors.files.markets import Market, market_of
from connectors.files.numbers import parse_number
from connectors.files.price_layouts import row_per_period
from connectors.files.price_times import Span, StampedAt, period_column, price_spans
from connectors.files.sheets import find_tables, in_sheet, listed
from connectors.files.table import Spelling, Table, parse_table
from connectors.files.text import Content, FileError

PriceUnit = Literal["per_kwh", "per_mwh", "cents_per_kwh"]

MAX_PERIODS = 200_000
PER_KWH: dict[PriceUnit, float] = {"per_kwh": 1, "per_mwh": 1e-3, "cents_per_kwh": 1e-2}
_PRICE = re.compile(
    r"price|preis|prix|precio|preço|prezz|prijs|\b(pris|cena|rrp)\b|(/|per)[ _]?[mk]wh", re.I
)


def parse_prices(
    content: Content,
    spelling: Spelling,
    column: str | None = None,
    unit: PriceUnit | None = None,
    zone: tzinfo | None = None,
    stamped_at: StampedAt | None = None,
) -> list[tuple[datetime, datetime, float]]:
    """(start, end, price per kWh) in order. `zone` is the file's; the spelling's is the site's."""
    sheet, grid = _price_sheet(find_tables(content, spelling, row_per_period), spelling)
    with in_sheet(sheet):
        table = parse_table(grid, spelling)
        if len(table.rows) > MAX_PERIODS:
            raise FileError(f"it has {len(table.rows)} prices; the limit is {MAX_PERIODS}")
        market = market_of(table)
        k = _price_column(table, column, market)
        factor, values = PER_KWH[unit or _unit(table, k, market)], _values(table, k)
        priced = [not math.isnan(value) for value in values]
        prices: dict[Span, float] = {}
        for row, span in enumerate(price_spans(table, priced, market, zone, stamped_at)):
            if span and priced[row] and prices.setdefault(span, values[row]) != values[row]:
                raise FileError(
                    f"line {table.lines[row]}: a second, "
                    f"different price for {table.rows[row][table.time_column]}; "
                    f"keep one area and auction, and check {spelling.zone_option}"
                )
        if not prices:
            raise Unfilled(f"column {table.heading[k]!r} holds no prices")
        spans = sorted(prices)
        for (_, end), (start, _) in pairwise(spans):
            if start < end:
                raise FileError(
                    f"two periods overlap at {start:%Y-%m-%d %H:%M} UTC; keep periods of one length"
                )
    return [(*span, prices[span] * factor) for span in spans]


def named_unit(text: str) -> PriceUnit | None:
    if re.search(r"mwh", text, re.IGNORECASE):
        return "per_mwh"
    cents = r"(?<![a-z])(ct|c|cents?|p|pence|öre|øre|¢)[ _]?(/|per)[ _]?kwh"
    if re.search(cents, text, re.IGNORECASE):
        return "cents_per_kwh"
    return "per_kwh" if re.search(r"kwh", text, re.IGNORECASE) else None


def _price_sheet(tables: dict[str, Grid], spelling: Spelling) -> tuple[str, Grid]:
    """The only one with times, or the only one of those that speaks of prices."""
    names = [
        name
        for name, grid in tables.items()
        if _PRICE.search(name)
        or any(_PRICE.search(cell) for _, row in grid.rows[:LEAD_ROWS] for cell in row)
    ] or list(tables)
    if len(names) > 1:
        raise FileError(
            f"which sheet holds the prices? Set {spelling.sheet_option} to one of: {listed(names)}"
        )
    return names[0], tables[names[0]]


def _values(table: Table, column: int) -> list[float]:
    decimal, values = table.decimal([column]), []
    for line, row in zip(table.lines, table.rows, strict=True):
        if (value := parse_number(row[column], decimal)) is None:
            raise FileError(f"line {line}: {row[column]!r} is not a price")
        values.append(value)
    return values


def _price_column(table: Table, wanted: str | None, market: Market) -> int:
    names, times = table.heading, (table.time_column, period_column(table))
    filled = [
        k
        for k, name in enumerate(names)
        if name and k not in times and any(_is_number(row[k]) for row in table.rows)
    ]

    def narrowed(columns: list[int], pattern: str) -> list[int]:
        return [k for k in columns if re.search(pattern, names[k], re.IGNORECASE)] or columns

    area = market.areas.get(str(table.spelling.zone))
    if wanted is not None:
        found = [k for k, name in enumerate(names) if name and _plain(name) == _plain(wanted)]
        found = [k for k in found if k not in times]
        found = found or [k for k in filled if _plain(wanted) in _plain(names[k])]
        found = narrowed(found, _PRICE.pattern)
    elif area and (own := [k for k, name in enumerate(names) if re.search(area, name, re.I)]):
        found = narrowed(own, _PRICE.pattern)  # even if empty: no other area's prices will do
    else:
        # An empty column of prices must not make way for the volumes beside it.
        found = [k for k, name in enumerate(names) if k not in times and _PRICE.search(name)]
        found = [k for k in found if k in filled] or found[:1] or narrowed(filled, "[mk]wh")
        found = narrowed(found, r"day.?ahead")
        # SMARD exports every neighbouring market beside its own.
        found = narrowed(found, "^(deutschland/luxemburg|germany/luxembourg)")
    if len(found) != 1:
        choices = listed(names[k] for k in found or filled) or "none has numbers"
        raise FileError(f"which column holds the prices? Set tariff.column to one of: {choices}")
    return found[0]


def _plain(name: str) -> str:
    letters = unicodedata.normalize("NFKD", " ".join(name.casefold().split()))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _is_number(cell: str) -> bool:
    values = (parse_number(cell, "."), parse_number(cell, ","))
    return any(value is not None and not math.isnan(value) for value in values)


def _unit(table: Table, column: int, market: Market) -> PriceUnit:
    for text in (table.heading[column], table.units[column], " ".join(table.rows[0])):
        if unit := named_unit(text):
            return unit
    rates = re.findall(r"\S* ?(?:/|per) ?[mk]wh", " ".join(table.titles), re.IGNORECASE)
    in_titles = {unit for rate in rates if (unit := named_unit(rate))}
    if len(in_titles) == 1:
        return in_titles.pop()
    if market.is_per_mwh:
        return "per_mwh"
    raise FileError(
        f"column {table.heading[column]!r} does not say whether it is per kWh or per MWh; "
        f"set tariff.unit to one of: {', '.join(PER_KWH)}"
    )
