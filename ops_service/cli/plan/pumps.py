"""`waterops plan pumps`."""

from __future__ import annotations

from typing import Annotated, Literal

import typer

from ops_service.cli.options import SitePath
from ops_service.cli.output import say
from ops_service.cli.plan.export import ExportInp, check_export, export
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
    export_inp: ExportInp = None,
) -> None:
    """Schedule the pumps for the least cost.

    Without --out, the plan's JSON goes to standard output, unless that is a terminal.
    """
    from ops_service.planning.pumps.planner import plan_pumps
    from ops_service.site.price_source import with_fetched_prices
    from ops_service.site.problems.planning import offline_problem, offline_start
    from simulator_twin.network.model import file_start

    site = with_fetched_prices(open_site(site_path, plot, out, export_inp), day)
    check_export(site, export_inp)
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
    export(plan, site, export_inp)
    deliver(plan, site, out, plot)
