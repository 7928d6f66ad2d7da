"""`waterops shutdown`."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from ops_service.cli.options import SitePath
from ops_service.cli.output import check_target, finite, write_file
from ops_service.cli.plan.shared import Day, Evaluations, Seconds, open_site
from ops_service.cli.progress import progress_bar


def shutdown(
    site_path: SitePath,
    pipe: Annotated[str, typer.Argument(help="The pipe, or other link, to shut off.")],
    valves: Annotated[
        Path | None, typer.Option(help="Isolation valves. Default: shutdown.valves_file.")
    ] = None,
    stuck: Annotated[
        list[str] | None, typer.Option(help="A valve that will not shut. It may be repeated.")
    ] = None,
    start: Annotated[
        datetime | None,
        typer.Option("--from", formats=["%H:%M"], help="Default: the network file's start."),
    ] = None,
    hours: Annotated[
        float, typer.Option(min=0.25, max=72, callback=finite, help="How long it stays shut.")
    ] = 24,
    plan: Annotated[bool, typer.Option("--plan", help="Also plan the pumps for it.")] = False,
    seconds: Seconds = None,
    evaluations: Evaluations = None,
    day: Day = None,
    out: Annotated[Path | None, typer.Option(help="Write the result here as JSON.")] = None,
    as_json: Annotated[bool, typer.Option("--json")] = False,
) -> None:
    """Show the valves that isolate a pipe, who is affected, and how long the tanks last."""
    from ops_service.planning.budget import Budget
    from ops_service.planning.combined import PlannerInputs
    from ops_service.planning.what_ifs.shutdown import study_shutdown
    from ops_service.reports.shutdown_text import explain_shutdown
    from ops_service.site.price_source import with_fetched_prices
    from ops_service.site.problems.planning import offline_problem, offline_start
    from ops_service.site.problems.shutdown import shutdown_request
    from ops_service.site.problems.valve_list import site_valves
    from ops_service.site.site import beside
    from simulator_twin.network.elements import DAY_S, HOUR_S

    site, plan = open_site(site_path, None, out), plan or bool(seconds or evaluations)
    listed = site.keys.shutdown.valves_file
    check_target(out, valves, beside(site.path, listed) if listed else None)
    site = with_fetched_prices(site, day) if plan else site
    clock_s = site.network.times.start_clock_s
    from_s = (start.hour * HOUR_S + 60 * start.minute - clock_s) % DAY_S if start else 0
    asked = shutdown_request(site, site_valves(site, valves), pipe, stuck or (), from_s, hours)
    days = -(-(from_s + round(hours * HOUR_S)) // DAY_S)
    problem = offline_problem(site, offline_start(site, day), days)
    with progress_bar("Simulating"):
        budget = Budget.or_default(seconds, evaluations) if plan else None
        found = study_shutdown((PlannerInputs(problem), asked, budget))
    if out:
        write_file(out, found.model_dump_json(indent=1) + "\n")
    print(found.model_dump_json() if as_json else explain_shutdown(found))
