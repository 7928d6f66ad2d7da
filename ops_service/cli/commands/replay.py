"""`waterops replay`, `calibrate` and `assess`, which run the twin over recorded history."""

from __future__ import annotations

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ops_service.cli.history_options import (
    Histories,
    Mark,
    Order,
    Sheet,
    Zone,
    local_time,
    read_record,
)
from ops_service.cli.options import Encoding, SitePath
from ops_service.cli.output import check_target, check_two_targets, finite, say, write_file
from ops_service.cli.progress import progress_bar

if TYPE_CHECKING:
    from ops_service.site.site import Site
    from ops_service.store.twin_records import TwinFinding
    from simulator_twin.estimation.playback import Playback
    from simulator_twin.learning.history.calibration import Calibration
    from simulator_twin.learning.learner import Learner

Step = Annotated[
    int | None,
    typer.Option(min=1, max=60, help="Of the twin. Default: the record's, from 15 to 60."),
]


def replay(
    site_path: SitePath,
    histories: Histories,
    score_from: Annotated[
        str | None, typer.Option(help="Local time. Errors before it are not counted.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json")] = False,
    learn: Annotated[
        bool | None, typer.Option(help="Whether it corrects its model. Default: twin.learn.")
    ] = None,
    step_minutes: Step = None,
    timezone: Zone = None,
    date_order: Order = None,
    decimal: Mark = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Run the twin over recorded telemetry, and report its errors, doubtful sensors and bursts."""
    from ops_service.reports.history.twin_errors import replay_document, replay_text
    from ops_service.site.twin_setup import make_learner, make_twin
    from simulator_twin.learning.history import replay as replaying

    site, playback = read_record(
        site_path, histories, step_minutes, timezone, date_order, decimal, encoding, sheet
    )
    first = local_time(score_from, site.zone, "--score-from") if score_from else None
    if first and first > playback.moment(-1):
        raise typer.BadParameter(
            f"the record ends at {playback.moment(-1).isoformat()}", param_hint="--score-from"
        )
    twin = make_twin(site, playback)
    learner = (
        make_learner(site, twin) if (site.keys.twin.learn if learn is None else learn) else None
    )
    with progress_bar("Replaying"):
        replayed = replaying.replay(twin, playback, first, learner=learner)
    findings = _findings(site, playback, learner) if learner else []
    document = replay_document(replayed, playback, findings)
    print(json.dumps(document, indent=1) if as_json else replay_text(document))


def calibrate(
    site_path: SitePath,
    histories: Histories,
    out: Annotated[
        Path | None, typer.Option(help="Write the fitted values here, as keys for the site file.")
    ] = None,
    export_inp: Annotated[
        Path | None, typer.Option(help="Write the network file here, with all that was learned.")
    ] = None,
    step_minutes: Step = None,
    timezone: Zone = None,
    date_order: Order = None,
    decimal: Mark = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Learn pumps, tanks, friction and demand from history, and test that on its last part."""
    from ops_service.reports.history.calibration_report import calibration_keys, calibration_text
    from ops_service.reports.plan_inp import model_as_inp
    from ops_service.site.site import beside

    check_two_targets(out, export_inp, "--export-inp", site_path, *histories)
    site, playback = read_record(
        site_path, histories, step_minutes, timezone, date_order, decimal, encoding, sheet
    )
    for target in (out, export_inp):
        check_target(target, beside(site_path, site.keys.network))
    fitted = _calibrate(site, playback)
    print(calibration_text(fitted, _findings(site, playback, fitted.learner)))
    if out:
        write_file(out, calibration_keys(fitted))
    if export_inp:
        export = model_as_inp(fitted.model)
        write_file(export_inp, export.data)
        for note in export.notes:
            say(f"note: {note}")


def assess(
    site_path: SitePath,
    histories: Histories,
    out: Annotated[Path, typer.Option(help="The report.")] = Path("assessment.html"),
    days: Annotated[
        int, typer.Option(min=1, max=92, help="So many of the record's last days are run again.")
    ] = 7,
    seconds: Annotated[
        float | None,
        typer.Option(min=0.05, max=1800, callback=finite, help="A time limit for each plan."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json")] = False,
    step_minutes: Step = None,
    timezone: Zone = None,
    date_order: Order = None,
    decimal: Mark = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Learn from history, run the service over its demands, and report what it would have saved."""
    from ops_service.rehearsal import assess as assessing
    from ops_service.reports.history.assessment_report import assessment_lines, assessment_report
    from ops_service.reports.history.twin_errors import finding_text
    from ops_service.site.site import beside

    check_target(out, site_path, *histories)
    site, playback = read_record(
        site_path, histories, step_minutes, timezone, date_order, decimal, encoding, sheet
    )
    check_target(out, beside(site_path, site.keys.network))
    if site.keys.tariff.has_url:
        say("note: tariff.url is not asked for past prices; give them as tariff.file")
    playback.keep_last((days + assessing.EARLIER_DAYS) * 86_400)
    fitted, done = _calibrate(site, playback), [0.0]
    say("Running the service over those demands")
    with progress_bar("Running", lambda: done[-1]):
        found, was, would_be = assessing.assess(site, playback, fitted, days, seconds, done.append)
    write_file(out, assessment_report(found, (was, would_be), fitted, site))
    lines = [*assessment_lines(found, site), *map(finding_text, found.findings)]
    print(found.model_dump_json(indent=1) if as_json else "\n".join(lines))
    say(f"The report is {out}")


def _calibrate(site: Site, playback: Playback) -> Calibration:
    from ops_service.site.twin_setup import make_learner, make_twin
    from simulator_twin.learning.history import calibration

    plain, learner = make_twin(site, playback), make_learner(site, make_twin(site, playback))
    with progress_bar("Learning"):
        return calibration.calibrate(playback, plain, learner)


def _findings(site: Site, playback: Playback, learner: Learner) -> list[TwinFinding]:
    from ops_service.savings.findings import priced_findings

    return priced_findings(learner, partial(site.tariff.prices, site.network), playback.moment(-1))
