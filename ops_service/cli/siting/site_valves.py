"""`waterops site-valves`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import typer

from ops_service.cli.options import SitePath
from ops_service.cli.output import NO_PLAN, say, write_file
from ops_service.cli.plan.shared import (
    CrewSheet,
    Evaluations,
    Seconds,
    Seed,
    open_site,
    search,
)
from ops_service.planning.wording import counted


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
    from ops_service.planning.parallel_search import run_jobs, split
    from ops_service.planning.pressure import siting
    from ops_service.reports import crew_sheet as sheets
    from ops_service.reports.valve_text import explain_siting
    from ops_service.site.problems.planning import siting_problem

    site = open_site(site_path, None, out, crew_sheet)
    problem = siting_problem(site, count, objective)
    say(f"Placing {counted(count, 'valve')} on {len(problem.pressure.valves)} pipes")
    found = search(
        site,
        lambda budget, pool: run_jobs(siting.site_valves, split(problem, budget, seed), pool),
        seconds,
        evaluations,
        None,
    )
    best = min(found, key=lambda each: each.merit)
    outcome = best.steps[-1].outcome
    if out:
        write_file(out, best.model_dump_json(indent=1) + "\n")
    if crew_sheet:
        write_file(crew_sheet, sheets.crew_sheet(site, best.settings, outcome))
    print(explain_siting(best))
    if not (outcome and outcome.within_limits):
        raise typer.Exit(NO_PLAN)
