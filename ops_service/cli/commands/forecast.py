"""`waterops forecast`."""

from __future__ import annotations

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from connectors.files.csv_out import as_csv
from connectors.files.table import Spelling
from connectors.files.text import FileError
from ops_service.cli.history_options import Mark, Order, Sheet, local_time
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
    weather: Annotated[Path | None, typer.Option(help="Past and forecast weather.")] = None,
    country: Annotated[
        str | None, typer.Option(help="For holidays: IT, DE-BY or none. Default: the time zone's.")
    ] = None,
    intervals: Annotated[
        bool, typer.Option("--intervals", help="Add each column's 90% interval at the right.")
    ] = False,
    date_order: Order = None,
    decimal: Mark = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    weather_sheet: Annotated[str | None, typer.Option(help="The same for --weather.")] = None,
) -> None:
    """Forecast each column of a history file by the hour."""
    from connectors.files.history import read_history
    from ops_service.demand_forecast import NoForecast, forecast_columns
    from ops_service.site.time_zones import find_zone
    from ops_service.site.twin_setup import make_calendar

    check_target(out, history, weather)
    zone = find_zone(timezone)
    first = local_time(start, zone, "--start")
    spelling = Spelling(zone, date_order, decimal, encoding, sheet)
    calendar, past = make_calendar(zone, country), read_history(history, spelling)
    spelling = replace(spelling, sheet=weather_sheet, sheet_option="--weather-sheet")
    climate = read_history(weather, spelling, is_weather=True) if weather else None
    try:
        columns = forecast_columns(
            past, climate, first, hours, calendar, intervals, lambda text: say(f"warning: {text}")
        )
    except NoForecast:
        raise FileError(
            f"{history}: no column can be forecast from {start}; "
            "choose a --start within or just after the record"
        ) from None
    rows = (
        [
            (first + timedelta(hours=k)).astimezone(zone).isoformat(),
            *("" if c is None else f"{c[k]:.6g}" for c in columns.values()),
        ]
        for k in range(hours)
    )
    write_file(out, as_csv(["time", *columns], rows))
    print(out)
