"""The options of the commands that read recorded history, and the reading itself."""

from __future__ import annotations

from datetime import datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.files.numbers import Decimal
from connectors.files.table import Spelling
from connectors.files.times import DateOrder, parse_moment
from ops_service.cli.output import say

if TYPE_CHECKING:
    from ops_service.site.site import Site
    from simulator_twin.estimation.playback import Playback

Histories = Annotated[
    list[Path], typer.Argument(metavar="HISTORY.csv...", help="Columns are named after tags.")
]

Zone = Annotated[str | None, typer.Option(help="Of times without an offset. Default: the site's.")]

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


def read_record(
    site_path: Path,
    histories: list[Path],
    step_minutes: int | None,
    timezone: str | None,
    date_order: DateOrder | None,
    decimal: Decimal | None,
    encoding: str | None,
    sheet: str | None,
) -> tuple[Site, Playback]:
    from ops_service.site.load import load_site
    from ops_service.site.recorded_history import read_playback
    from ops_service.site.time_zones import find_zone

    site = load_site(site_path)
    spelling = Spelling(
        find_zone(timezone) if timezone else site.zone, date_order, decimal, encoding, sheet
    )
    playback, notices = read_playback(site, histories, spelling, step_minutes and 60 * step_minutes)
    for notice in notices:
        say(f"note: {notice}")
    say(f"Running the twin over {len(playback.times_s)} steps of {len(playback.sensors)} sensors")
    return site, playback
