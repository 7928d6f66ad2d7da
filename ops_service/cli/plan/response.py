"""`waterops plan response`."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Literal

import typer

from ops_service.cli.options import SitePath
from ops_service.cli.output import say
from ops_service.cli.plan.export import ExportInp, check_export, export
from ops_service.cli.plan.shared import (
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


def response(
    site_path: SitePath,
    seconds: Seconds = None,
    evaluations: Evaluations = None,
    method: Annotated[
        Literal["default", "ga"], typer.Option(help="ga is the published genetic algorithm.")
    ] = "default",
    objective: Annotated[
        Literal["mass", "nodes", "recovery"] | None,
        typer.Option(help="Default: response.objective."),
    ] = None,
    fixed: Annotated[
        bool, typer.Option("--fixed", help="One set of actions for the whole time.")
    ] = False,
    seed: Seed = 0,
    out: Out = None,
    plot: Plot = None,
    export_inp: ExportInp = None,
) -> None:
    """Flush and isolate the known contamination in the site's [incident]."""
    from ops_service.offline import plan_response
    from ops_service.site.problems.contamination import known_problem

    site = open_site(site_path, plot, out, export_inp)
    check_export(site, export_inp, cuts_supply=True)
    problem = known_problem(site)
    problem = replace(problem, objective=objective or problem.objective)
    if fixed:
        problem = replace(problem, period_s=problem.scenario.horizon_s)
    periods = counted(problem.periods, "period")
    say(f"Planning {len(problem.levers)} hydrants, valves and pumps over {periods}")
    plan = search(
        site,
        lambda budget, pool: plan_response(site, problem, budget, seed, method, pool),
        seconds,
        evaluations,
        plot,
    )
    export(plan, site, export_inp)
    deliver(plan, site, out, plot)
