"""`plan response` and `playbooks`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from connectors.files.text import FileError
from ops_service.cli.output import say, write_file
from ops_service.cli.plan_run import (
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
) -> None:
    """Flush and isolate the known contamination in the site's [incident]."""
    from ops_service.offline import plan_response
    from ops_service.site.responses import known_problem

    site = open_site(site_path, plot, out)
    problem = known_problem(site)
    problem = replace(problem, objective=objective or problem.objective)
    if fixed:
        problem = replace(problem, period_s=problem.scene.horizon_s)
    say(f"Planning {len(problem.levers)} hydrants, valves and pumps over {problem.periods} periods")
    with workers(site) as pool:
        plan = plan_response(
            site, problem, command_budget(seconds, evaluations, plot), seed, method, pool
        )
    deliver(plan, site, out, plot)


def playbooks(folder: Annotated[Path, typer.Argument(help="Where to put them.")]) -> None:
    """Copy the shipped playbooks into a folder, to edit. Files that exist are left alone."""
    from ops_service.site.playbooks import SHIPPED

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{folder}: cannot make this folder: {error.strerror}") from None
    for shipped in sorted(SHIPPED.glob("*.toml")):
        if (target := folder / shipped.name).exists():
            say(f"{target} exists and is left alone")
        else:
            write_file(target, shipped.read_text("utf-8"))
            print(target)
    say("Name the folder under playbooks.folder in the site file.")
