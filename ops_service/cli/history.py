"""`forecast`, `replay` and `calibrate`: the commands that read recorded history."""

from __future__ import annotations

import json
from datetime import datetime, timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.files.csv_out import as_csv
from connectors.files.numbers import Decimal
from connectors.files.table import Spelling
from connectors.files.text import FileError
from connectors.files.times import DateOrder, parse_stamp, to_utc, wall_time
from ops_service.cli.output import check_target, say, write_file
from ops_service.cli.sites import Encoding, SitePath
from simulator_twin.forecasting import MAX_HOURS

if TYPE_CHECKING:
    from ops_service.site.site import Site
    from simulator_twin.playback import Playback

Histories = Annotated[
    list[Path], typer.Argument(metavar="HISTORY.csv...", help="Columns are named after tags.")
]
Order = Annotated[
    DateOrder | None,
    typer.Option(help="Whether the day or the month comes first, if the file leaves it open."),
]
Mark = Annotated[Decimal | None, typer.Option(help="The decimal mark, if the file leaves it open.")]
Zone = Annotated[str | None, typer.Option(help="Of times without an offset. Default: the site's.")]
Step = Annotated[
    int | None,
    typer.Option(min=1, max=60, help="Of the twin. Default: the record's, from 15 to 60."),
]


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
    from ops_service.site.load import find_zone
    from ops_service.site.twins import make_calendar, read_weather
    from simulator_twin import forecasting

    check_target(out, history, weather)
    zone = find_zone(timezone)
    first, spelling = (
        _local_time(start, zone, "--start"),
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


def replay(
    site_path: SitePath,
    histories: Histories,
    score_from: Annotated[
        str | None, typer.Option(help="Local time. Before it the twin only learns.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json")] = False,
    step_minutes: Step = None,
    timezone: Zone = None,
    date_order: Order = None,
    decimal: Mark = None,
    encoding: Encoding = None,
) -> None:
    """Run the twin over recorded telemetry, and report its errors, doubtful sensors and bursts."""
    from ops_service.reports.twin_errors import replay_document, replay_text
    from ops_service.site.twins import make_twin
    from simulator_twin import replay as replaying

    site, playback = _read(
        site_path, histories, step_minutes, timezone, date_order, decimal, encoding
    )
    first = _local_time(score_from, site.zone, "--score-from") if score_from else None
    if first and first > playback.moment(-1):
        raise typer.BadParameter(
            f"the record ends at {playback.moment(-1).isoformat()}", param_hint="--score-from"
        )
    document = replay_document(
        replaying.replay(make_twin(site, playback), playback, first), playback
    )
    print(json.dumps(document, indent=1) if as_json else replay_text(document))


def calibrate(
    site_path: SitePath,
    histories: Histories,
    out: Annotated[
        Path | None, typer.Option(help="Write the fitted values here, as keys for the site file.")
    ] = None,
    step_minutes: Step = None,
    timezone: Zone = None,
    date_order: Order = None,
    decimal: Mark = None,
    encoding: Encoding = None,
) -> None:
    """Fit pipe roughness by group, and pump wear, to history; show held-out error before and
    after.
    """
    from ops_service.reports.twin_errors import calibration_keys, calibration_text
    from ops_service.site.twins import make_twin
    from simulator_twin import calibration

    check_target(out, site_path, *histories)
    site, playback = _read(
        site_path, histories, step_minutes, timezone, date_order, decimal, encoding
    )
    groups = {
        name: group.pipes for name, group in site.keys.friction.items()
    } or calibration.groups_by_diameter(site.network)
    fitted = calibration.calibrate(
        site.model, playback, groups, lambda model: make_twin(site, playback, model)
    )
    print(calibration_text(fitted, playback.sensors))
    if out:
        write_file(out, calibration_keys(fitted))


def _read(
    site_path: Path,
    histories: list[Path],
    step_minutes: int | None,
    timezone: str | None,
    date_order: DateOrder | None,
    decimal: Decimal | None,
    encoding: str | None,
) -> tuple[Site, Playback]:
    from ops_service.site.load import find_zone, load_site
    from ops_service.site.recorded import read_playback

    site = load_site(site_path)
    spelling = Spelling(
        find_zone(timezone) if timezone else site.zone, date_order, decimal, encoding
    )
    playback, notices = read_playback(site, histories, spelling, step_minutes and 60 * step_minutes)
    for notice in notices:
        say(f"note: {notice}")
    say(f"Running the twin over {len(playback.times_s)} steps of {len(playback.sensors)} sensors")
    return site, playback


def _local_time(text: str, zone: tzinfo, option: str) -> datetime:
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
