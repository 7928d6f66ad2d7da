"""`waterops plan pumps`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import typer

from ops_service.cli.options import SitePath
from ops_service.cli.output import say, write_file
from ops_service.cli.plan.shared import (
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
from simulator_twin.hydraulics.indices import Index


def pumps(
    site_path: SitePath,
    seconds: Seconds = None,
    evaluations: Evaluations = None,
    method: Annotated[
        Literal["default", "aco"], typer.Option(help="aco is the published ant colony.")
    ] = "default",
    seed: Seed = 0,
    pareto: Annotated[
        Index | None, typer.Option(help="Trace cost against this index; the plan is the knee.")
    ] = None,
    day: Day = None,
    out: Out = None,
    plot: Plot = None,
    export_inp: Annotated[
        Path | None, typer.Option(help="Write a file that runs the plan in EPANET.")
    ] = None,
) -> None:
    """Schedule the pumps for the least cost.

    Without --out, the plan's JSON goes to standard output, unless that is a terminal.
    """
    from ops_service.planning.pumps.planner import plan_pumps
    from ops_service.reports.plan_inp import check_exportable, plan_as_inp
    from ops_service.site.price_source import with_fetched_prices
    from ops_service.site.problems.planning import offline_problem, offline_start
    from simulator_twin.network.model import file_start

    site = with_fetched_prices(open_site(site_path, plot, out, export_inp), day)
    if export_inp:
        check_exportable(site.model)
    start = offline_start(site, day)
    dated = start != file_start(site.network, site.zone)
    when = f"{start.astimezone(site.zone):{'%Y-%m-%d ' * dated}%H:%M}"
    say(f"Planning the pumps for 24 hours from {when}")
    problem = offline_problem(site, start)
    plan = search(
        site,
        lambda budget, pool: plan_pumps(problem, budget, seed, method, pareto, pool),
        seconds,
        evaluations,
        plot,
    )
    if export_inp:
        write_file(export_inp, plan_as_inp(plan, site.model))
    deliver(plan, site, out, plot)
