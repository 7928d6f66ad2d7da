"""`plan pressure`, `plan rotation`, `plan all` and `site-valves`."""

from __future__ import annotations

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ops_service.cli.output import NO_PLAN, say, write_file
from ops_service.cli.plan_run import (
    Day,
    Evaluations,
    Out,
    Plot,
    Seconds,
    Seed,
    command_budget,
    deliver,
    open_site,
    workers,
)
from ops_service.cli.sites import SitePath

if TYPE_CHECKING:
    from ops_service.planning.plan import Plan
    from ops_service.site.site import Site

CrewSheet = Annotated[
    Path | None, typer.Option(help="Write fixed settings as a printable HTML page.")
]
Csv = Annotated[Path | None, typer.Option(help="Write the timetable as CSV.")]
Ical = Annotated[Path | None, typer.Option(help="Write the outages as an iCalendar file.")]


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
) -> None:
    """Set the valves for the best pressure reliability or the least leakage."""
    from ops_service.planning.combined import make_plan
    from ops_service.site.problems import offline_brief

    site = open_site(site_path, plot, out, crew_sheet)
    brief = offline_brief(site, "pressure")
    if crew_sheet and brief.pressure and brief.pressure.hourly:
        raise typer.BadParameter('--crew-sheet is for fixed settings; set pressure.mode = "fixed"')
    say("Planning the valves for 24 hours")
    with workers(site) as pool:
        plan = make_plan(brief, command_budget(seconds, evaluations, plot), seed, method, pool)
    if crew_sheet and plan.pressure:
        from ops_service.reports import crew_sheet as sheets

        write_file(crew_sheet, sheets.crew_sheet(site, plan.pressure.settings, plan.pressure))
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
) -> None:
    """Share out the water in a shortage: which zones are supplied in each hour."""
    from ops_service.planning.combined import make_plan
    from ops_service.site.problems import offline_brief

    site = open_site(site_path, plot, out, csv, ical)
    brief = offline_brief(site, "rotation", day)
    say(f"Planning the supply of {len(site.model.supply_zones)} zones for 24 hours")
    with workers(site) as pool:
        plan = make_plan(brief, command_budget(seconds, evaluations, plot), seed, method, pool)
    _write_timetables(plan, site, day, csv, ical)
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
) -> None:
    """Plan rotation, valves and pumps together, as far as the site has them."""
    from ops_service.planning.combined import make_plan
    from ops_service.site.problems import offline_brief
    from ops_service.site.valves import rotation_keys

    site = open_site(site_path, plot, out, csv, ical)
    if csv or ical:
        rotation_keys(site)
    brief = offline_brief(site, "all", day)
    say("Planning for 24 hours")
    with workers(site) as pool:
        plan = make_plan(brief, command_budget(seconds, evaluations, plot), seed, executor=pool)
    _write_timetables(plan, site, day, csv, ical)
    deliver(plan, site, out, plot)


def site_valves(
    site_path: SitePath,
    count: Annotated[int, typer.Option(min=1, max=50, help="How many valves to place.")],
    objective: Annotated[
        Literal["reliability", "leakage"] | None,
        typer.Option(help="Default: pressure.objective, else leakage if the site has [leakage]."),
    ] = None,
    seconds: Seconds = None,
    evaluations: Evaluations = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Write the result here as JSON.")] = None,
    crew_sheet: CrewSheet = None,
) -> None:
    """Find the pipes on which throttling helps most, and what each added valve gains."""
    from ops_service.planning.lanes import run_lanes, split
    from ops_service.planning.pressure import siting
    from ops_service.reports import crew_sheet as sheets
    from ops_service.reports.valve_text import explain_siting
    from ops_service.site.problems import siting_problem

    site = open_site(site_path, None, out, crew_sheet)
    problem = siting_problem(site, count, objective)
    say(f"Placing {count} valves on {len(problem.pressure.valves)} pipes")
    lanes = split(problem, command_budget(seconds, evaluations, None), seed)
    with workers(site) as pool:
        best = min(run_lanes(siting.site_valves, lanes, pool), key=lambda each: each.merit)
    outcome = best.steps[-1].outcome
    if out:
        write_file(out, best.model_dump_json(indent=1) + "\n")
    if crew_sheet:
        write_file(crew_sheet, sheets.crew_sheet(site, best.settings, outcome))
    print(explain_siting(best))
    if not (outcome and outcome.within_limits):
        raise typer.Exit(NO_PLAN)


def _write_timetables(
    plan: Plan, site: Site, day: datetime | None, csv: Path | None, ical: Path | None
) -> None:
    from ops_service.reports.timetable import timetable_csv, timetable_ical
    from ops_service.site.problems import offline_start

    start = offline_start(site, day or (None if site.price_series else datetime.now(UTC)))
    if csv and plan.rotation:
        write_file(csv, timetable_csv(plan.rotation, site, start, plan.horizon_s))
    if ical and plan.rotation:
        write_file(ical, timetable_ical(plan.rotation, site, start))
