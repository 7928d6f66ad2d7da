"""`waterops forecast`."""

from __future__ import annotations

from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from connectors.files.csv_out import as_csv
from connectors.files.table import Spelling
from connectors.files.text import FileError
from ops_service.cli.history_options import Mark, Order, local_time
from ops_service.cli.options import Encoding
from ops_service.cli.output import check_target, say, write_file
from simulator_twin.demand.forecasting import MAX_HOURS


def forecast(
    history: Annotated[Path, typer.Argument(metavar="HISTORY.csv")],
    start: Annotated[
        str, typer.Option(help="Local time, such as 2025-03-30T06:00. Only earlier rows are used.")
    ],
    out: Annotated[Path, typer.Option(help="CSV: ISO time, then the columns in order.")],
    hours: Annotated[int, typer.Option(min=1, max=MAX_HOURS)] = 24,
    timezone: Annotated[str, typer.Option(help="The local clock, such as Europe/Rome.")] = "UTC",
    weather: Annotated[Path | None, typer.Option(help="CSV of past and forecast weather.")] = None,
    country: Annotated[
        str | None, typer.Option(help="For holidays: IT, DE-BY or none. Default: the time zone's.")
    ] = None,
    intervals: Annotated[
        bool, typer.Option("--intervals", help="Add each column's 90% interval at the right.")
    ] = False,
    date_order: Order = None,
    decimal: Mark = None,
    encoding: Encoding = None,
) -> None:
    """Forecast each column of a history file by the hour."""
    from connectors.files.history import read_history
    from ops_service.site.time_zones import find_zone
    from ops_service.site.twin_setup import make_calendar, read_weather
    from simulator_twin.demand import forecasting

    check_target(out, history, weather)
    zone = find_zone(timezone)
    first, spelling = (
        local_time(start, zone, "--start"),
        Spelling(zone, date_order, decimal, encoding),
    )
    calendar, past = make_calendar(zone, country), read_history(history, spelling)
    climate = read_weather(weather, spelling) if weather else []
    for notice in past.notices:
        say(f"warning: {notice}")
    found: dict[str, forecasting.Forecast | None] = {}
    for name, series in past.series.items():
        try:
            found[name] = forecasting.forecast(
                (series.times_s, series.values), first.timestamp(), hours, calendar, climate
            )
        except ValueError as error:
            found[name] = None
            say(f"warning: column {name!r} is left empty: {error}")
    if not any(found.values()):
        raise FileError(
            f"{history}: no column can be forecast from {start}; "
            "choose a --start within or just after the record"
        )
    columns = {name: each.expected if each else None for name, each in found.items()}
    for name, each in found.items() if intervals else ():
        columns |= {
            f"{name} low": each.low if each else None,
            f"{name} high": each.high if each else None,
        }
    rows = (
        [
            (first + timedelta(hours=k)).astimezone(zone).isoformat(),
            *("" if c is None else f"{c[k]:.6g}" for c in columns.values()),
        ]
        for k in range(hours)
    )
    write_file(out, as_csv(["time", *columns], rows))
    print(out)
