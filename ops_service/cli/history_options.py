"""The options of the commands that read recorded history."""

from __future__ import annotations

from datetime import datetime, tzinfo
from typing import Annotated

import typer

from connectors.files.numbers import Decimal
from connectors.files.times import DateOrder, parse_moment

Order = Annotated[
    DateOrder | None,
    typer.Option(help="Whether the day or the month comes first, if the file leaves it open."),
]

Mark = Annotated[Decimal | None, typer.Option(help="The decimal mark, if the file leaves it open.")]

Sheet = Annotated[
    str | None, typer.Option(help="Of a workbook. Default: the one with the longest record.")
]


def local_time(text: str, zone: tzinfo, option: str) -> datetime:
    if moment := parse_moment(text, zone):
        return moment
    raise typer.BadParameter(
        f"{text!r} is no time in {zone}; write it as 2025-03-30T06:00", param_hint=option
    )
