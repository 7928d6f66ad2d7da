"""`waterops detect`."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterator
from datetime import datetime, tzinfo
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.files.csv_out import as_csv
from connectors.files.table import Spelling
from connectors.files.text import FileError
from ops_service.cli.history_options import Mark, Order, Sheet
from ops_service.cli.options import Encoding
from ops_service.cli.output import check_target, finite, say, write_file
from ops_service.site.errors import suggest

if TYPE_CHECKING:
    from connectors.files.history import Series
    from simulator_twin.quality.detection import Event, Signal


def detect(
    readings: Annotated[Path, typer.Argument(metavar="READINGS.csv", help="Of one station.")],
    out: Annotated[Path, typer.Option(help="CSV: start, end, onset, signals, strength, text.")],
    columns: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The signals to watch. Default: all but labels."),
    ] = None,
    below: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=N", help="Alarm on a reading under N. May be repeated."),
    ] = None,
    above: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=N", help="Alarm on a reading over N; 0.5 for a contact."),
    ] = None,
    sensitivity: Annotated[
        float,
        typer.Option(min=0.1, max=10, callback=finite, help="Higher: more events, and more false."),
    ] = 1.0,
    timezone: Annotated[
        str, typer.Option(help="Of the output, and of times without an offset.")
    ] = "UTC",
    date_order: Order = None,
    decimal: Mark = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Find water-quality events in a station's readings, using only the past."""
    from connectors.files.history import read_history
    from ops_service.site.time_zones import find_zone
    from simulator_twin.quality.detection import Detector

    check_target(out, readings)
    zone = find_zone(timezone)
    history = read_history(readings, Spelling(zone, date_order, decimal, encoding, sheet))
    for notice in history.notices:
        say(f"warning: {notice}")
    try:
        signals = _choose(history.series, columns, below or [], above or [])
    except ValueError as error:
        raise FileError(f"{readings}: {error}") from None
    detector, judged = Detector(signals, sensitivity), False
    events: dict[float, Event] = {}
    for at_s, values in _moments({each.name: history.series[each.name] for each in signals}):
        if event := detector.update(at_s, values):
            events[event.raised_s] = event
        judged = judged or detector.ready
    if not judged and any(each.watched for each in signals):
        cause = "too few readings to learn from: it takes two hours, with no gap of over two"
        if all(each.below is None and each.above is None for each in signals):
            raise FileError(f"{readings}: {cause}; give a longer record, or --below or --above")
        say(f"warning: only the thresholds were applied; {cause}")
    write_file(out, _table(list(events.values()), zone))
    say(f"Events found: {len(events)}, in {', '.join(each.name for each in signals)}")
    print(out)


def _choose(
    series: dict[str, Series], columns: str | None, below: list[str], above: list[str]
) -> list[Signal]:
    from simulator_twin.quality.detection import Signal

    lows, highs = _thresholds(series, below, "--below"), _thresholds(series, above, "--above")
    if columns is None:
        watched = []
        for name, each in series.items():
            if not (reason := _why_no_measurement(each)):
                watched.append(name)
            elif name not in lows | highs:
                say(f"note: column {name!r} is left out: {reason}")
    else:
        names = [columns] if columns in series else next(csv.reader([columns.replace("\n", ",")]))
        watched = [_column(series, name, "--columns") for name in names if name.strip()]
    if not watched and not lows | highs:
        raise FileError(f"no column to watch; name some with --columns, from {_listed(series)}")
    return [
        Signal(name, lows.get(name), highs.get(name), name in watched)
        for name in series
        if name in watched or name in lows | highs
    ]


def _why_no_measurement(series: Series) -> str | None:
    import numpy as np

    values = series.values
    if not len(values):
        return "it is empty"
    if np.any(values != np.round(values)):
        return None
    if (-1 <= values.min() <= 1 and values.max() <= 9) or np.mean(values == 0) > 0.5:
        return "it looks like a label or a state; --columns or --above would use it"
    if len(values) > 10 and np.all(np.diff(values) > 0):
        return "it only counts upwards"
    return None


def _thresholds(series: dict[str, Series], given: list[str], option: str) -> dict[str, float]:
    found = {}
    for text in given:
        name, _, number = text.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not name or not math.isfinite(value):
            raise FileError(f"{option} {text!r} is no threshold; write it as COLUMN=0.5")
        if (name := _column(series, name, option)) in found:
            raise FileError(f"{option} names {name!r} twice; give it one threshold")
        found[name] = value
    return found


def _column(series: dict[str, Series], name: str, option: str) -> str:
    if (name := name.strip()) not in series:
        hint = suggest(name, series) or f"; choose from {_listed(series)}"
        raise FileError(f"{option}: no column of numbers is called {name!r}{hint}")
    if not len(series[name].values):
        raise FileError(f"{option}: column {name!r} holds no readings; leave it out")
    return name


def _listed(series: dict[str, Series]) -> str:
    return ", ".join(map(repr, list(series)[:20])) + (" and more" if len(series) > 20 else "")


def _moments(series: dict[str, Series]) -> Iterator[tuple[float, dict[str, float]]]:
    """Each time at which anything was read, in order, with what was read then."""
    from heapq import merge

    def readings(name: str) -> Iterator[tuple[float, str, float]]:
        for at_s, value in zip(series[name].times_s, series[name].values, strict=True):
            yield float(at_s), name, float(value)

    for at_s, group in groupby(merge(*map(readings, series)), key=lambda reading: reading[0]):
        yield at_s, {name: value for _, name, value in group}


def _table(events: list[Event], zone: tzinfo) -> str:
    rows = (
        [
            *(
                datetime.fromtimestamp(at_s, zone).isoformat()
                for at_s in (e.raised_s, e.last_s, e.start_s)
            ),
            ", ".join(e.signals),
            f"{e.strength:.1f}",
            e.text,
        ]
        for e in events
    )
    return as_csv(["start", "end", "onset", "signals", "strength", "text"], rows)
