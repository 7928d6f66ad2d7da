"""Demand forecasts, from DataFrames or files, as a DataFrame."""

from __future__ import annotations

import warnings
from datetime import UTC, date, tzinfo
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from connectors.files.history import History, read_history
from connectors.files.table import Spelling
from ops_service.demand_forecast import forecast_columns
from ops_service.frames.time_series import (
    as_frame,
    as_history,
    as_moment,
    time_index,
    with_time_index,
)
from ops_service.site.time_zones import find_zone
from ops_service.site.twin_setup import make_calendar
from simulator_twin.demand.forecasting import MAX_HOURS

Record: TypeAlias = pd.DataFrame | pd.Series | str | PathLike[str]


def forecast(
    history: Record,
    start: date | str,
    *,
    hours: int = 24,
    timezone: str | tzinfo | None = None,
    weather: Record | None = None,
    country: str | None = None,
    intervals: bool = False,
) -> pd.DataFrame:
    """Forecasts each column by the hour from the rows before `start`, as the command does."""
    if not isinstance(hours, Integral) or not 1 <= hours <= MAX_HOURS:
        raise ValueError(f"hours: give a whole number from 1 to {MAX_HOURS}, not {hours!r}")
    history = _indexed(history, "history")
    frame = None if isinstance(history, Path) else history
    if not isinstance(timezone, str | tzinfo | None):
        raise ValueError(f"timezone: give a name such as Europe/Rome, not {timezone!r}")
    zone = find_zone(timezone) if isinstance(timezone, str) else timezone
    zone = zone or (None if frame is None else frame.index.tz) or UTC
    first, notices = as_moment(start, zone, "start"), list[str]()
    columns = forecast_columns(
        _read(history, zone, "history"),
        None if weather is None else _read(_indexed(weather, "weather"), zone, "weather"),
        first,
        int(hours),
        make_calendar(zone, country),
        intervals,
        notices.append,
    )
    for notice in notices:
        warnings.warn(notice, stacklevel=2)
    result = pd.DataFrame(
        {name: np.nan if values is None else values for name, values in columns.items()},
        time_index(3600 * np.arange(hours), first).tz_convert(zone),
    )
    return result if frame is None else result.rename(columns={str(n): n for n in frame.columns})


def _indexed(given: Record, what: str) -> pd.DataFrame | Path:
    if isinstance(given, str | PathLike):
        return Path(given)
    return with_time_index(as_frame(given, what), what)


def _read(given: pd.DataFrame | Path, zone: tzinfo, what: str) -> History:
    if not isinstance(given, Path):
        return as_history(given, zone, what)
    mend = "pandas, and pass the DataFrame"
    spelling = Spelling(
        zone,
        sheet_option="pandas.read_excel's sheet_name",
        date_order_option=mend,
        decimal_option=mend,
        zone_option="timezone",
    )
    return read_history(given, spelling, is_weather=what == "weather")
