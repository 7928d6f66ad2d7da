"""`waterops plant`."""

from __future__ import annotations

import asyncio
import contextlib
import os
from typing import Annotated
from urllib.parse import urlsplit

import typer

from ops_service.cli.long_running import until_stopped
from ops_service.cli.options import SitePath
from ops_service.cli.output import show_progress
from ops_service.site.errors import SiteError


def _on_loopback(url: str | None) -> str | None:
    from ops_service.site.connections import is_loopback

    if url is None:
        return None
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if (
            parts.scheme in ("http", "https")
            and is_loopback(parts.hostname or "")
            and parts.port != 0
        ):
            return url
    raise typer.BadParameter("the plant keeps to loopback; give one such as http://127.0.0.1:8080")


def plant(
    site_path: SitePath,
    drill: Annotated[
        bool, typer.Option("--drill", help="Inject the site's [incident], counted from now.")
    ] = False,
    follow: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            callback=_on_loopback,
            help="Do what crews confirm to the service at this address.",
        ),
    ] = None,
) -> None:
    """Run only the simulated plant, at the site's addresses, for rehearsing against serve."""
    from ops_service.live.clock import wall_clock
    from ops_service.rehearsal.crew_follower import follow_crews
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
            token = os.environ.get("WATEROPS_TOKEN", "").strip()
            crews = [follow_crews(field, follow, token)] if follow else []
            await asyncio.gather(field.keep_real_time(), *crews)

    until_stopped(run())
