"""Writes CSV in which text stays text."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence


def as_text(cell: object) -> object:
    """A spreadsheet would run text that begins like a formula. A plain number is none."""
    risky = isinstance(cell, str) and re.match(r"(?!-[\d.]+$)[=+\-@\t\r]", cell)
    return f"'{cell}" if risky else cell


def as_csv(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(as_text, heading))
    writer.writerows(map(as_text, row) for row in rows)
    return out.getvalue()
