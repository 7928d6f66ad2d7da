"""Printable pages that stand alone. Every text that goes in is escaped here."""

from __future__ import annotations

import io
from base64 import b64encode
from collections.abc import Iterable, Sequence
from datetime import date
from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STYLE = """
body { font: 11pt/1.4 system-ui, sans-serif; max-width: 190mm; margin: 12mm auto; color: #111; }
h1 { font-size: 16pt; } h2 { font-size: 12pt; margin-top: 1.6em; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { border: 1px solid #888; padding: 5px 8px; text-align: left; vertical-align: top; }
th { background: #eee; } tr, svg, img { break-inside: avoid; }
section + section { break-before: page; }
td, p { white-space: pre-line; }
time { white-space: nowrap; }
svg, img { width: 100%; height: auto; }
"""
PLAIN_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
"""For matplotlib. Users' names stay text."""


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def sheet(parts: Iterable[str]) -> str:
    """It is printed on a page of its own."""
    return "<section>" + "\n".join(parts) + "</section>"


def picture(png: bytes, description: str) -> str:
    return (
        f'<img src="data:image/png;base64,{b64encode(png).decode()}" alt="{escape(description)}">'
    )


def figure_picture(figure: Figure, description: str) -> str:
    figure.savefig(out := io.BytesIO(), format="png", dpi=110)
    return picture(out.getvalue(), description)


def grid(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_cell(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', titles)}</thead><tbody>\n{body}\n</tbody></table>"


def _cell(value: object) -> str:
    """A date is not broken at its hyphens."""
    return f"<time>{value}</time>" if isinstance(value, date) else escape(str(value))


def page(title: str, parts: Iterable[str]) -> str:
    """`parts` come from the functions above."""
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}'
        f"</title><style>{STYLE}</style></head>\n<body><h1>{escape(title)}</h1>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
