"""Forecasts each column of a history, for the command and the Python API alike."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime

from connectors.files.history import History
from simulator_twin.arrays import Floats
from simulator_twin.demand.calendar import Calendar
from simulator_twin.demand.forecasting import Forecast, forecast


class NoForecast(ValueError):
    pass


def forecast_columns(
    history: History,
    weather: History | None,
    start: datetime,
    hours: int,
    calendar: Calendar,
    intervals: bool,
    warn: Callable[[str], None],
) -> dict[str, Floats | None]:
    """The columns in order, then each one's interval. None for one that cannot be forecast."""
    for notice in history.notices:
        warn(notice)
    for notice in weather.notices if weather else ():
        warn(f"the weather: {notice}")
    climate = [(each.times_s, each.values) for each in weather.series.values()] if weather else []
    found: dict[str, Forecast | None] = {}
    for name, series in history.series.items():
        try:
            past = series.times_s, series.values
            found[name] = forecast(past, start.timestamp(), hours, calendar, climate)
        except ValueError as error:
            found[name] = None
            warn(f"column {name!r} is left empty: {error}")
    if not any(found.values()):
        raise NoForecast(
            f"no column can be forecast from {start.astimezone(calendar.zone).isoformat()}; "
            "choose a start within or just after the record"
        )
    columns = {name: each.expected if each else None for name, each in found.items()}
    for name, each in found.items() if intervals else ():
        columns[f"{name} low"] = each.low if each else None
        columns[f"{name} high"] = each.high if each else None
    return columns
