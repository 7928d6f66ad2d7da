"""The options of the commands that read recorded history."""

from __future__ import annotations

from datetime import datetime, tzinfo
from typing import Annotated

import typer

from connectors.files.numbers import Decimal
from connectors.files.text import FileError
from connectors.files.times import DateOrder, parse_stamp, to_utc, wall_time

Order = Annotated[
    DateOrder | None,
    typer.Option(help="Whether the day or the month comes first, if the file leaves it open."),
]

Mark = Annotated[Decimal | None, typer.Option(help="The decimal mark, if the file leaves it open.")]


def local_time(text: str, zone: tzinfo, option: str) -> datetime:
    stamp = parse_stamp(text.strip())
    try:
        if (
            stamp
            and stamp.order
            and (moment := to_utc(wall_time(stamp, stamp.order, 1), stamp.offset_s, zone, None))
        ):
            return moment
    except FileError:
        pass
    raise typer.BadParameter(
        f"{text!r} is no time in {zone}; write it as 2025-03-30T06:00", param_hint=option
    )
