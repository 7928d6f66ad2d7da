"""`waterops serve`."""

from __future__ import annotations

import asyncio
import gc
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ops_service.cli.long_running import Port, until_stopped
from ops_service.cli.options import DataDir, SitePath
from ops_service.cli.output import say, show_progress
from ops_service.site.errors import SiteError
from ops_service.site.schema.service import Mode

if TYPE_CHECKING:
    from ops_service.site.site import Site


def serve(
    site_path: SitePath,
    mode: Annotated[
        Mode | None, typer.Option(help="Default: the last one set, else the site's, else advisory.")
    ] = None,
    host: Annotated[
        str | None, typer.Option(help="Any but a loopback address needs accounts.")
    ] = None,
    port: Port = None,
    data_dir: DataDir = None,
    drill: Annotated[
        bool, typer.Option("--drill", help="Mark incidents and their notices as drills.")
    ] = False,
    lockstep: Annotated[
        str | None,
        typer.Option(
            metavar="TOPIC", help="Run on a simulator's clock, sent under this MQTT topic."
        ),
    ] = None,
) -> None:
    """Run the service."""
    from ops_service.api.server import bind, check_exposure, serving, serving_meanwhile
    from ops_service.live.clock import monotonic_clock
    from ops_service.live.service import Service
    from ops_service.rehearsal.lockstep_protocol import SimulatorClock
    from ops_service.site.site import beside
    from ops_service.store.store import Store

    site = _load(site_path, data_dir)
    if not site.keys.connectors:
        raise SiteError(
            f"{site_path}: connectors: serving needs at least one; `waterops init` proposes them"
        )
    outside = None if lockstep is None else SimulatorClock(site, lockstep)
    folder, host = data_dir or beside(site_path, site.keys.store.folder), host or site.keys.api.host
    if warning := check_exposure(site, folder, host):
        say(f"warning: {warning}")
    listener = bind(host, site.keys.api.port if port is None else port)
    show_progress()

    async def run() -> None:
        service = Service(site, folder, mode=mode, monotonic=monotonic_clock)
        service.incidents.register.is_drill = drill
        async with service.running(), serving(service, listener) as address:
            gc.freeze()  # or each full collection would stop the loop to look at all of the site
            print(address, flush=True)
            await asyncio.Event().wait()

    async def run_in_lockstep(clock: SimulatorClock) -> None:
        Store(folder).close()  # so that a store that cannot be used is refused at once
        async with serving_meanwhile(site, listener, "waiting for the simulator's time") as address:
            print(address, flush=True)
            await clock.wait_for_first_time()
        service = Service(site, folder, clock.now, mode)
        service.incidents.register.is_drill = drill
        clock.attach(service)
        async with service.running(by_itself=False), serving(service, listener):
            gc.freeze()
            await clock.drive(service)

    until_stopped(run_in_lockstep(outside) if outside else run())


def _load(site_path: Path, data_dir: Path | None) -> Site:
    """Another program writes the price file, and must not keep the service from restarting."""
    from ops_service.live.orders.prices import has_stored_prices
    from ops_service.site.load import load_site, load_site_without_prices
    from ops_service.site.site import beside

    try:
        return load_site(site_path)
    except SiteError as error:
        site = load_site_without_prices(site_path)
        if not has_stored_prices(site, data_dir or beside(site_path, site.keys.store.folder)):
            raise
        say(f"warning: {error}; starting with the prices read before")
        return site
