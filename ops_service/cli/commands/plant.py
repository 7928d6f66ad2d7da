"""`waterops plant`."""

from __future__ import annotations

from typing import Annotated

import typer

from ops_service.cli.long_running import until_stopped
from ops_service.cli.options import SitePath
from ops_service.cli.output import show_progress
from ops_service.site.errors import SiteError


def plant(
    site_path: SitePath,
    drill: Annotated[
        bool, typer.Option("--drill", help="Inject the site's [incident], counted from now.")
    ] = False,
) -> None:
    """Run only the simulated plant, at the site's addresses, for rehearsing against serve."""
    from ops_service.live.clock import wall_clock
    from ops_service.rehearsal.field_servers import Field
    from ops_service.site.load import load_site

    site = load_site(site_path)
    if not site.keys.connectors:
        raise SiteError(
            f"{site_path}: connectors: the plant needs at least one; `waterops init` proposes them"
        )
    if drill and site.keys.incident is None:
        raise SiteError(f"{site_path}: incident: a drill needs this section")
    show_progress()

    async def run() -> None:
        async with Field(site, wall_clock().replace(microsecond=0)).running() as field:
            if drill and site.keys.incident:
                field.drill.contaminate(site.keys.incident, field.plant.now)
            print("\n".join(keys.url for keys in site.keys.connectors.values()), flush=True)
            await field.keep_real_time()

    until_stopped(run())
