"""`waterops replay` and `waterops calibrate`, which run the twin over recorded history."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.files.numbers import Decimal
from connectors.files.table import Spelling
from connectors.files.times import DateOrder
from ops_service.cli.history_options import Mark, Order, Sheet, local_time
from ops_service.cli.options import Encoding, SitePath
from ops_service.cli.output import check_target, say, write_file
from ops_service.cli.progress import progress_bar

if TYPE_CHECKING:
    from ops_service.site.site import Site
    from simulator_twin.estimation.playback import Playback

Histories = Annotated[
    list[Path], typer.Argument(metavar="HISTORY.csv...", help="Columns are named after tags.")
]

Zone = Annotated[str | None, typer.Option(help="Of times without an offset. Default: the site's.")]

Step = Annotated[
    int | None,
    typer.Option(min=1, max=60, help="Of the twin. Default: the record's, from 15 to 60."),
]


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
    sheet: Sheet = None,
) -> None:
    """Run the twin over recorded telemetry, and report its errors, doubtful sensors and bursts."""
    from ops_service.reports.twin_errors import replay_document, replay_text
    from ops_service.site.twin_setup import make_twin
    from simulator_twin.estimation import replay as replaying

    site, playback = _read(
        site_path, histories, step_minutes, timezone, date_order, decimal, encoding, sheet
    )
    first = local_time(score_from, site.zone, "--score-from") if score_from else None
    if first and first > playback.moment(-1):
        raise typer.BadParameter(
            f"the record ends at {playback.moment(-1).isoformat()}", param_hint="--score-from"
        )
    with progress_bar("Replaying"):
        replayed = replaying.replay(make_twin(site, playback), playback, first)
    document = replay_document(replayed, playback)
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
    sheet: Sheet = None,
) -> None:
    """Fit pipe roughness by group, and pump wear, to history; show held-out error before and
    after.
    """
    from ops_service.reports.twin_errors import calibration_keys, calibration_text
    from ops_service.site.twin_setup import make_twin
    from simulator_twin.estimation import calibration

    check_target(out, site_path, *histories)
    site, playback = _read(
        site_path, histories, step_minutes, timezone, date_order, decimal, encoding, sheet
    )
    groups = {
        name: group.pipes for name, group in site.keys.friction.items()
    } or calibration.groups_by_diameter(site.network)
    with progress_bar("Fitting"):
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
