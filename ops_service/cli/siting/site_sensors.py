"""`waterops site-sensors`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ops_service.cli.options import SitePath
from ops_service.cli.output import say, write_file
from ops_service.cli.plan.shared import Seed, open_site
from ops_service.planning.wording import counted


def site_sensors(
    site_path: SitePath,
    count: Annotated[int, typer.Option(min=1, max=100, help="How many stations to add.")],
    hours: Annotated[
        int, typer.Option(min=2, max=96, help="How long each injection is followed.")
    ] = 48,
    injections: Annotated[
        int | None,
        typer.Option(min=100, max=20_000, help="Default: 4,000, or fewer on a large network."),
    ] = None,
    not_at: Annotated[
        list[str] | None, typer.Option(help="A node that cannot have one. It may be repeated.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Write the result here as JSON.")] = None,
) -> None:
    """Place water-quality stations for the least harm before detection, with the gain of each."""
    from ops_service.planning.response.station_siting import site_stations
    from ops_service.reports.station_text import explain_stations
    from ops_service.site.problems.stations import station_problem

    site = open_site(site_path, None, out)
    problem = station_problem(site, count, hours, injections, not_at or [])
    say(f"Placing {counted(count, 'station')} among {counted(len(problem.candidates), 'node')}")
    siting = site_stations(problem, seed)
    if out:
        write_file(out, siting.model_dump_json(indent=1) + "\n")
    print(explain_stations(siting, count))
