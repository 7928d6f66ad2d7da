"""Reads recorded telemetry as historians export it: a column per tag, or a row per reading."""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from connectors.files.numbers import parse_number
from connectors.files.sheets import find_tables, in_sheet, listed
from connectors.files.table import Spelling, Table, parse_table
from connectors.files.text import FileError, in_file, read_content

_TAG = re.compile(
    r"(tag|var|variable|point|signal|sensor|item|channel)[ _]?(name|id|path)?|name|id",
    re.IGNORECASE,
)
_VALUE = re.compile(r"_?(var|tag)?[ _]?(value|val|wert|reading|messwert)", re.IGNORECASE)
_QUALITY = re.compile(
    r"(?P<of>.*?)[ _.:(\[-]*(?P<word>quality|validity|qualität|(?<![a-z])q|^status)[)\]]?",
    re.IGNORECASE,
)
_WEATHER = re.compile(r"weather|wetter|m[eé]t[eé]o|clima|\bweer\b", re.IGNORECASE)
_INFLUX_OWN = {
    "",
    "result",
    "table",
    "_start",
    "_stop",
    "_time",
    "_value",
    "_field",
    "_measurement",
}


@dataclass(frozen=True, eq=False)
class Series:
    times_s: NDArray[np.float64]
    """Since 1970, rising."""
    values: NDArray[np.float64]


@dataclass(frozen=True)
class History:
    series: dict[str, Series]
    """In the file's order. Missing values and those of bad quality are left out."""
    notices: list[str]


def read_history(path: Path, spelling: Spelling, is_weather: bool = False) -> History:
    """Of several sheets it takes the longest, unless their names tell the weather from the rest."""
    content = read_content(path, spelling.encoding)
    with in_file(path):
        tables = find_tables(content, spelling)
        fitting = [name for name in tables if bool(_WEATHER.search(name)) == is_weather]
        sheet = max(fitting or tables, key=lambda name: len(tables[name].rows))
        with in_sheet(sheet):
            history = _parse(parse_table(tables[sheet], spelling))
    if others := [name for name in fitting or tables if name != sheet]:
        option = spelling.sheet_option
        history.notices.insert(
            0, f"sheet {sheet!r} is read, and not {listed(others)}; {option} names another"
        )
    return history


def _parse(table: Table) -> History:
    names = table.heading
    others = [k for k, name in enumerate(names) if name and k != table.time_column]
    value = next((k for k in others if _VALUE.fullmatch(names[k])), None)
    flags = {named["of"].casefold(): k for k in others if (named := _QUALITY.fullmatch(names[k]))}
    flags = {
        of: k
        for of, k in flags.items()
        if not of or of in (names[j].casefold() for j in others) or value is not None
    }
    owners = _owners(table, others) if value is not None else None
    if owners is not None and value is not None:
        columns = [(value, next(iter(flags.values()), None))]
    else:
        columns = [
            (k, flags.get(names[k].casefold(), flags.get("")))
            for k in others
            if k not in flags.values()
        ]
        if repeated := [name for name, n in Counter(names[k] for k, _ in columns).items() if n > 1]:
            raise FileError(f"two columns are called {repeated[0]!r}; rename one")
    zone = table.spelling.zone
    times = table.times(zone, owners)
    decimal = table.decimal([k for k, _ in columns])
    found: dict[str, dict[float, float]] = {}
    notices = []
    for k, flag in columns:
        good = _good_flags(table, flag)
        if flag is not None and (
            bad := [n for n, row in enumerate(table.rows) if row[flag] not in good]
        ):
            notices.append(
                f"column {names[flag]!r}: {len(bad)} rows are not of good quality and are "
                "left out, "
                f"first {table.rows[bad[0]][flag]!r} on line {table.lines[bad[0]]}"
            )
        numbers = [parse_number(row[k], decimal) for row in table.rows]
        unread = [row for row, number in enumerate(numbers) if number is None]
        if owners is None:
            if unread and not any(
                number is not None and not math.isnan(number) for number in numbers
            ):
                continue  # a column of text
            found[names[k]] = {}
        if unread:
            row = unread[0]
            notices.append(
                f"column {names[k]!r}: {len(unread)} cells are not numbers and count as missing, "
                f"first {table.rows[row][k]!r} on line {table.lines[row]}"
            )
        for row, (number, moment) in enumerate(zip(numbers, times, strict=True)):
            name = owners[row] if owners else names[k]
            if number is None or math.isnan(number) or not name or name.startswith("$"):
                continue  # $RT_OFF$ and the like are a logger's own marks
            if flag is None or table.rows[row][flag] in good:
                if moment is None:
                    raise table.skipped_hour(row, zone)
                found.setdefault(name, {})[moment.timestamp()] = number
    if not any(found.values()):
        raise FileError("; ".join(["it holds no readings", *notices[:2]]))
    series = {
        name: Series(np.array(sorted(points)), np.array([points[t] for t in sorted(points)]))
        for name, points in found.items()
    }
    return History(series, list(dict.fromkeys(notices)))


def _owners(table: Table, columns: list[int]) -> list[str] | None:
    """The tag of each row, if the table has a row per reading."""
    names = table.heading
    if "_value" in names:  # InfluxDB: named by the keys that tell its series apart
        keys = [
            k
            for k in columns
            if names[k] not in _INFLUX_OWN or names[k] in ("_measurement", "_field")
        ]
        varying = [k for k in keys if len({row[k] for row in table.rows}) > 1]
        keys = (
            varying
            or [k for k in keys if _TAG.fullmatch(names[k])]
            or [k for k in keys if names[k] == "_field"]
        )
        return [".".join(row[k] for k in keys if row[k]) or "value" for row in table.rows]
    tag = next((k for k in columns if _TAG.fullmatch(names[k])), None)
    return None if tag is None else [row[tag] for row in table.rows]


def _good_flags(table: Table, column: int | None) -> set[str]:
    """Which entries of a quality column mean good.

    Words speak for themselves. Numbers are classic OPC codes if any is 192 or more and under
    256. Under the heading Validity, 1 is good. Otherwise the commonest number is.
    """
    if column is None:
        return set()
    counts = Counter(row[column] for row in table.rows)
    good = {flag for flag in counts if re.match(r"good|ok|valid|true|gut|$", flag, re.IGNORECASE)}
    codes = {flag: int(flag) for flag in counts if flag.isdecimal()}
    classic = {flag for flag, code in codes.items() if 192 <= code < 256}
    if classic or not codes:
        return good | classic
    if table.heading[column].casefold() == "validity":
        return good | {"1"}
    return good | {max(codes, key=counts.__getitem__)}
