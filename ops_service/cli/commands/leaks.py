"""`waterops leaks`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from connectors.files.text import FileError
from ops_service.cli.history_options import Histories, Mark, Order, Sheet, Zone, read_record
from ops_service.cli.options import Encoding, SitePath
from ops_service.cli.output import check_target, check_two_targets, say, write_file
from ops_service.cli.progress import progress_bar


def leaks(
    site_path: SitePath,
    histories: Histories,
    out: Annotated[Path, typer.Option(help="Write a row of CSV for each leak here.")],
    report: Annotated[
        Path | None, typer.Option(help="Write a page with a map and the night flows here, as HTML.")
    ] = None,
    timezone: Zone = None,
    date_order: Order = None,
    decimal: Mark = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Find and locate leaks in recorded telemetry, using only the past at each moment."""
    from ops_service.reports.history.leak_report import leaks_csv, leaks_report, leaks_text
    from ops_service.site.site import beside
    from ops_service.site.twin_setup import make_leak_watch
    from simulator_twin.leaks.history import find_leaks
    from simulator_twin.leaks.notices import blindness, notices

    check_two_targets(out, report, "--report", site_path, *histories)
    site, playback = read_record(
        site_path, histories, None, timezone, date_order, decimal, encoding, sheet
    )
    for target in (out, report):
        check_target(target, beside(site_path, site.keys.network))
    watch, done = make_leak_watch(site, playback.sensors), [0.0]
    if problem := blindness(watch):
        raise FileError(f"{histories[0]}: {problem}")
    with progress_bar("Watching", lambda: done[-1]):
        found = find_leaks(watch, site.model, playback, site.zone, done.append)
    write_file(out, leaks_csv(found))
    if report:
        write_file(report, leaks_report(found, watch, site))
    print(leaks_text(found, watch, site))
    for notice in notices(watch):
        say(f"note: {notice}")
