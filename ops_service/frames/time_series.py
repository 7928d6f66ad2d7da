"""Checks a DataFrame or Series of timed values, and puts its times into UTC."""

from __future__ import annotations

from datetime import date, datetime, time, tzinfo

import numpy as np
import pandas as pd

from connectors.files.history import History, Series
from connectors.files.times import parse_moment, to_utc


def as_frame(given: object, what: str) -> pd.DataFrame:
    if isinstance(given, pd.Series):
        return given.to_frame(what if given.name is None else given.name)
    if not isinstance(given, pd.DataFrame):
        raise ValueError(f"{what}: give a DataFrame or a Series, not {type(given).__name__}")
    return given


def with_time_index(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """The times may be the index, or the only column of times."""
    if frame.empty:
        raise ValueError(f"{what}: it is empty")
    columns = [name for name, kind in frame.dtypes.items() if kind.kind == "M"]
    if frame.index.dtype.kind in "iu" and len(columns) == 1:
        frame = frame.set_index(columns[0])
    return frame.set_axis(as_times(frame.index, what))


def as_times(index: pd.Index, what: str) -> pd.DatetimeIndex:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype == object and all(isinstance(each, datetime) for each in index):
        if len(aware := {each.tzinfo is not None for each in index}) > 1:
            raise ValueError(f"{what}: some of its times have a zone, and some have none")
        index = pd.to_datetime(index, utc=True in aware)
    if not isinstance(index, pd.DatetimeIndex):
        raise ValueError(
            f"{what}: its index must hold times, not {index.dtype}; convert it with pd.to_datetime"
        )
    if index.hasnans:
        raise ValueError(f"{what}: row {index.isna().argmax()} has no time; drop it")
    return index


def as_numbers(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """As floats, with NaN for whatever is missing or infinite."""
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{what}: two columns are called {name!r}; rename one")
    values = np.empty(frame.shape)
    for k, (name, column) in enumerate(frame.items()):
        kind = pd.api.types.infer_dtype(column.dropna().astype(object))
        if kind not in (
            "floating",
            "integer",
            "mixed-integer-float",
            "decimal",
            "boolean",
            "empty",
        ):
            raise ValueError(
                f"{what}: column {name!r} holds {kind} values, not numbers; "
                "drop it, or convert it with pd.to_numeric"
            )
        values[:, k] = column.to_numpy(dtype=float, na_value=np.nan)
    return pd.DataFrame(np.where(np.isfinite(values), values, np.nan), frame.index, frame.columns)


def in_utc(frame: pd.DataFrame, zone: tzinfo, what: str) -> pd.DataFrame:
    """Times without a zone are local. The second of two equal ones is in the repeated hour."""
    index = frame.index
    if index.tz is None:
        is_first = ~index.duplicated("last" if _runs_back(index) else "first")
        local = index.tz_localize(zone, ambiguous=is_first, nonexistent="NaT")
        if (skipped := local.isna() & frame.notna().any(axis=1).to_numpy()).any():
            raise ValueError(
                f"{what}: the clocks of {zone} skipped {index[skipped][0]}; "
                "if it keeps another time, give its index that zone with tz_localize"
            )
        frame = frame.set_axis(local)[local.notna()]
    return frame.tz_convert("UTC")


def _runs_back(index: pd.DatetimeIndex) -> bool:
    return bool(np.sign(np.diff(index.asi8)).sum() < 0)


def one_row_each(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """In order of time. Rows of one time are merged, unless they disagree."""
    if not frame.index.has_duplicates:
        return frame.sort_index()
    groups = frame.groupby(level=0)
    rows, columns = np.nonzero((counts := groups.nunique()).to_numpy() > 1)
    if len(rows):
        raise ValueError(
            f"{what}: column {counts.columns[columns[0]]!r} has different values for "
            f"{counts.index[rows[0]]}; keep one, or give the index its time zone"
        )
    return groups.first()


def timed_values(frame: pd.DataFrame, zone: tzinfo, what: str) -> pd.DataFrame:
    """Of a frame that is indexed by time."""
    return one_row_each(in_utc(as_numbers(frame, what), zone, what), what)


def as_history(frame: pd.DataFrame, zone: tzinfo, what: str) -> History:
    frame = timed_values(frame, zone, what)
    times_s = frame.index.as_unit("us").asi8 / 1e6
    series = {}
    for name, column in frame.items():
        known = column.notna().to_numpy()
        series[str(name)] = Series(times_s[known], column.to_numpy()[known])
    if len(series) < frame.shape[1]:
        raise ValueError(f"{what}: two columns have names that read the same; rename one")
    return History(series, [])


def as_moment(given: object, zone: tzinfo, what: str) -> datetime:
    """In UTC. A time without a zone is local."""
    moment = None
    if isinstance(given, np.datetime64):
        given = pd.Timestamp(given)
    if isinstance(given, str):
        moment = parse_moment(given, zone)
    elif isinstance(given, date) and given is not pd.NaT:
        shown = given if isinstance(given, datetime) else datetime.combine(given, time())
        offset = shown.utcoffset()
        wall = datetime.combine(shown.date(), shown.time())
        moment = to_utc(wall, None if offset is None else round(offset.total_seconds()), zone, None)
    if moment is None:
        raise ValueError(f"{what}: {given!r} is no time in {zone}; write it as 2025-03-30T06:00")
    return moment


def time_index(times_s: object, start: datetime | None) -> pd.Index:
    """Times of day from a start, if there is one; else the time that has passed."""
    elapsed = pd.to_timedelta(times_s, unit="s").rename("time")
    return elapsed if start is None else (pd.Timestamp(start) + elapsed).rename("time")
