"""`waterops plan pressure`, `plan rotation` and `plan all`."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ops_service.cli.options import SitePath
from ops_service.cli.output import say, write_file
from ops_service.cli.plan.export import ExportInp, check_export, export
from ops_service.cli.plan.shared import (
    CrewSheet,
    Day,
    Evaluations,
    Out,
    Plot,
    Seconds,
    Seed,
    deliver,
    open_site,
    search,
)
from ops_service.planning.wording import counted

if TYPE_CHECKING:
    from ops_service.planning.budget import Budget
    from ops_service.planning.combined import PlannerInputs
    from ops_service.planning.plan import Plan
    from ops_service.site.site import Site

Csv = Annotated[Path | None, typer.Option(help="Write the timetable as CSV.")]

Ical = Annotated[Path | None, typer.Option(help="Write the outages as an iCalendar file.")]

Html = Annotated[Path | None, typer.Option(help="Write a printable timetable for each zone.")]


def pressure(
    site_path: SitePath,
    seconds: Seconds = None,
    evaluations: Evaluations = None,
    method: Annotated[
        Literal["default", "aco"], typer.Option(help="aco is the published ant colony.")
    ] = "default",
    seed: Seed = 0,
    out: Out = None,
    plot: Plot = None,
    crew_sheet: CrewSheet = None,
    export_inp: ExportInp = None,
) -> None:
    """Set the valves for the best pressure reliability or the least leakage."""
    from ops_service.site.problems.planning import offline_inputs

    site = open_site(site_path, plot, out, crew_sheet, export_inp)
    check_export(site, export_inp)
    inputs = offline_inputs(site, "pressure")
    if crew_sheet and inputs.pressure and inputs.pressure.hourly:
        raise typer.BadParameter('--crew-sheet is for fixed settings; set pressure.mode = "fixed"')
    say("Planning the valves for 24 hours")
    plan = search(site, _planner(inputs, seed, method), seconds, evaluations, plot)
    if crew_sheet and plan.pressure:
        from ops_service.reports import crew_sheet as sheets

        write_file(crew_sheet, sheets.crew_sheet(site, plan.pressure.settings, plan.pressure))
    export(plan, site, export_inp)
    deliver(plan, site, out, plot)


def rotation(
    site_path: SitePath,
    seconds: Seconds = None,
    evaluations: Evaluations = None,
    method: Annotated[
        Literal["default", "pso"], typer.Option(help="pso is the published particle swarm.")
    ] = "default",
    seed: Seed = 0,
    day: Day = None,
    out: Out = None,
    plot: Plot = None,
    csv: Csv = None,
    ical: Ical = None,
    html: Html = None,
    export_inp: ExportInp = None,
) -> None:
    """Share out the water in a shortage: which zones are supplied in each hour."""
    from ops_service.site.problems.planning import offline_inputs

    site = open_site(site_path, plot, out, csv, ical, html, export_inp)
    check_export(site, export_inp, cuts_supply=True)
    inputs = offline_inputs(site, "rotation", day)
    say(f"Planning the supply of {counted(len(site.model.supply_zones), 'zone')} for 24 hours")
    plan = search(site, _planner(inputs, seed, method), seconds, evaluations, plot)
    _write_timetables(plan, site, day, csv, ical, html)
    export(plan, site, export_inp)
    deliver(plan, site, out, plot)


def everything(
    site_path: SitePath,
    seconds: Seconds = None,
    evaluations: Evaluations = None,
    seed: Seed = 0,
    day: Day = None,
    out: Out = None,
    plot: Plot = None,
    csv: Csv = None,
    ical: Ical = None,
    html: Html = None,
    export_inp: ExportInp = None,
) -> None:
    """Plan rotation, valves and pumps together, as far as the site has them."""
    from ops_service.site.price_source import with_fetched_prices
    from ops_service.site.problems.planning import offline_inputs
    from ops_service.site.problems.valves import rotation_keys

    site = with_fetched_prices(open_site(site_path, plot, out, csv, ical, html, export_inp), day)
    check_export(site, export_inp, cuts_supply=True)
    if csv or ical or html:
        rotation_keys(site)
    inputs = offline_inputs(site, "all", day)
    say("Planning for 24 hours")
    plan = search(site, _planner(inputs, seed, "default"), seconds, evaluations, plot)
    _write_timetables(plan, site, day, csv, ical, html)
    export(plan, site, export_inp)
    deliver(plan, site, out, plot)


def _planner(inputs: PlannerInputs, seed: int, method: str) -> Callable[[Budget, Executor], Plan]:
    from ops_service.planning.combined import make_plan

    return lambda budget, pool: make_plan(inputs, budget, seed, method, pool)


def _write_timetables(
    plan: Plan,
    site: Site,
    day: datetime | None,
    csv: Path | None,
    ical: Path | None,
    html: Path | None,
) -> None:
    from ops_service.reports import timetable
    from ops_service.site.problems.planning import offline_start

    if plan.rotation is None:
        return
    start = offline_start(site, day or (None if site.price_series else datetime.now(UTC)))
    outages, end = (
        timetable.planned_outages(plan.rotation, start),
        start + timedelta(seconds=plan.horizon_s),
    )
    if csv:
        write_file(csv, timetable.timetable_csv(outages, site, start, end))
    if ical:
        write_file(ical, timetable.timetable_ical(outages, site, start))
    if html:
        daily, zones = (
            timetable.every_day(plan.rotation, site, start),
            list(site.model.supply_zones),
        )
        write_file(html, timetable.timetable_page(daily, site, start, zones, is_live=False))
