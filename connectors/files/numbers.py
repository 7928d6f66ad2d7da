"""Numbers with a decimal point or comma, and the marks that stand for no number."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

from connectors.files.text import FileError

Decimal = Literal[".", ","]

_MISSING = {
    "",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    "n/e",
    "n/a",
    "na",
    "#n/a",
    "#nv",
    "nan",
    "null",
    "none",
    "\\n",
}
_WORDS = {"true": 1.0, "on": 1.0, "open": 1.0, "running": 1.0, "yes": 1.0, "wahr": 1.0}
_WORDS |= {"false": 0.0, "off": 0.0, "closed": 0.0, "stopped": 0.0, "no": 0.0, "falsch": 0.0}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys(" \xa0\u202f'\u2019€$£"))
_GROUPS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_MARKED = re.compile(r"[-+]?[\d.,]*([.,])\d+([eE][-+]?\d+)?")


class NumberCell(str):
    """A number that a workbook holds as one, so that no decimal mark is in doubt."""


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).translate(_TIDY)


def settle_decimal(cells: Iterable[tuple[int, str]], delimiter: str, option: str) -> Decimal:
    """Goes by the first number that can be read one way only. Refuses to guess 1,234."""
    doubtful = None
    for line, cell in cells:
        text = _tidy(cell)
        if not isinstance(cell, NumberCell) and (found := _MARKED.fullmatch(text)):
            mark: Decimal = "." if found[1] == "." else ","
            if not _GROUPS[mark].fullmatch(text):
                return mark
            if text.count(mark) > 1:
                return "." if mark == "," else ","
            if (mark, delimiter) not in ((".", ","), (".", "\t"), (".", "|"), (",", ";")):
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise FileError(
            f"line {doubtful[0]}: {doubtful[1]} may have a decimal mark or a thousands mark; "
            f"say which is the decimal mark with {option}"
        )
    return "," if delimiter == ";" else "."


def parse_number(cell: str, decimal: Decimal) -> float | None:
    """NaN for a cell that says there is no value; None for one that is not a number."""
    text = cell
    is_plain = decimal == "." and cell.replace(".", "", 1).isdecimal()
    if not (is_plain or isinstance(cell, NumberCell)):
        if cell.lower() in _MISSING:
            return math.nan
        if cell.lower() in _WORDS:
            return _WORDS[cell.lower()]
        text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", _tidy(cell))
        other = "," if decimal == "." else "."
        whole, _, fraction = text.partition(decimal)
        if (
            other in fraction
            or "_" in text
            or (other in whole and not _GROUPS[other].fullmatch(whole))
        ):
            return None
        text = text.replace(other, "").replace(",", ".")
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) else math.nan
