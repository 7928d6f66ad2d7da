"""`demo`, `serve` and `plant`: the commands that run until they are stopped."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import json
import logging
import signal
import tempfile
from collections.abc import Coroutine
from pathlib import Path
from typing import Annotated, Literal

import typer

from ops_service.cli.output import check_target, finite, say, show_progress, write_file
from ops_service.cli.sites import DataDir, SitePath
from ops_service.site.errors import SiteError
from ops_service.site.live_schema import Mode

Port = Annotated[
    int | None, typer.Option(min=0, max=65_535, help="Of the page and the API; 0 picks a free one.")
]
DEMO_PORT = 8080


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
    from ops_service.rehearsal.outside_clock import OutsideClock
    from ops_service.site.load import load_site
    from ops_service.site.site import beside
    from ops_service.store.store import Store

    site = load_site(site_path)
    if not site.keys.connectors:
        raise SiteError(
            f"{site_path}: connectors: serving needs at least one; `waterops init` proposes them"
        )
    outside = None if lockstep is None else OutsideClock(site, lockstep)
    folder, host = data_dir or beside(site_path, site.keys.store.folder), host or site.keys.api.host
    if warning := check_exposure(site, folder, host):
        say(f"warning: {warning}")
    listener = bind(host, site.keys.api.port if port is None else port)
    show_progress()

    async def run() -> None:
        service = Service(site, folder, mode=mode, monotonic=monotonic_clock)
        service.desk.register.is_drill = drill
        async with service.running(), serving(service, listener) as address:
            gc.freeze()  # or each full collection would stop the loop to look at all of the site
            print(address, flush=True)
            await asyncio.Event().wait()

    async def run_in_lockstep(clock: OutsideClock) -> None:
        Store(folder).close()  # so that a store that cannot be used is refused at once
        async with serving_meanwhile(site, listener, "waiting for the simulator's time") as address:
            print(address, flush=True)
            await clock.wait_for_first_time()
        service = Service(site, folder, clock.now, mode)
        service.desk.register.is_drill = drill
        clock.attach(service)
        async with service.running(by_itself=False), serving(service, listener):
            gc.freeze()
            await clock.drive(service)

    _until_stopped(run_in_lockstep(outside) if outside else run())


def plant(
    site_path: SitePath,
    drill: Annotated[
        bool, typer.Option("--drill", help="Inject the site's [incident], counted from now.")
    ] = False,
) -> None:
    """Run only the simulated plant, at the site's addresses, for rehearsing against serve."""
    from ops_service.live.clock import wall_clock
    from ops_service.rehearsal.field import Field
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

    _until_stopped(run())


def demo(
    scenario: Annotated[
        Literal["normal", "shortage", "contamination", "burst"],
        typer.Option(
            help=(
                "A town has 70% of its demand; a contaminant "
                "enters at 04:00; a main bursts at 12:00."
            )
        ),
    ] = "normal",
    speed: Annotated[
        float,
        typer.Option(min=1, max=100_000, callback=finite, help="Simulated seconds per real one."),
    ] = 120,
    port: Port = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="Keep the site file and the store here.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    headless: Annotated[
        bool, typer.Option("--headless", help="No page; run as fast as possible, then exit.")
    ] = False,
    hours: Annotated[
        float | None,
        typer.Option(
            min=0.1,
            max=8784,
            callback=finite,
            help="Stop after this long. Default 48 when headless.",
        ),
    ] = None,
    summary: Annotated[
        Path | None, typer.Option(help="Also write the closing figures here.")
    ] = None,
) -> None:
    """Run a simulated network, its protocol servers and the service, in automatic mode."""
    from ops_service.api.server import bind, serving
    from ops_service.rehearsal.buttons import demo_routes
    from ops_service.rehearsal.demo import demo_loop, demo_place, play

    check_target(summary)
    listener = None
    if not headless:
        try:
            listener = bind("127.0.0.1", DEMO_PORT if port is None else port)
        except SiteError:
            if port is not None:
                raise
            listener = bind("127.0.0.1", 0)
    show_progress(logging.WARNING)

    async def run(folder: Path) -> None:
        place = demo_place(scenario, headless)
        loop = demo_loop(folder, place, seed, None if headless else speed)
        async with loop.running(), contextlib.AsyncExitStack() as stack:
            if listener is not None:
                print(
                    await stack.enter_async_context(
                        serving(loop.service, listener, demo_routes(loop, place))
                    ),
                    flush=True,
                )
                say("The demo is running at that address. Ctrl-C stops it.")
            try:
                await play(
                    loop,
                    scenario,
                    hours or (48 if headless else None),
                    None if headless else speed,
                    say,
                )
            finally:
                text = json.dumps(loop.summary(), indent=1)
                if summary:
                    write_file(summary, text + "\n")
                print(text)

    with tempfile.TemporaryDirectory(prefix="waterops-demo-") as scratch:
        _until_stopped(run(data_dir or Path(scratch)))


def _until_stopped(work: Coroutine[None, None, None]) -> None:
    """Ctrl-C and SIGTERM end the work in good order."""

    async def run() -> None:
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):  # on Windows, Ctrl-C cancels by itself
                asyncio.get_running_loop().add_signal_handler(
                    number, lambda: task.cancelling() or task.cancel()
                )
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(run())
