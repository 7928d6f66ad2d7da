"""`waterops demo`."""

from __future__ import annotations

import contextlib
import json
import logging
import tempfile
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal

import typer

from ops_service.cli.long_running import Port, until_stopped
from ops_service.cli.output import check_target, finite, say, show_progress, write_file
from ops_service.cli.progress import progress_bar
from ops_service.site.errors import SiteError

DEMO_PORT = 8080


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
    from ops_service.rehearsal.demo import demo_loop, demo_network, play
    from ops_service.rehearsal.demo_routes import demo_routes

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
        network = demo_network(scenario, headless)
        loop = demo_loop(folder, network, seed, None if headless else speed)
        async with loop.running(), contextlib.AsyncExitStack() as stack:
            if listener is not None:
                print(
                    await stack.enter_async_context(
                        serving(loop.service, listener, demo_routes(loop, network))
                    ),
                    flush=True,
                )
                say("The demo is running at that address. Ctrl-C stops it.")
            span_h = hours or (48 if headless else None)
            bar = progress_bar(
                "Simulating",
                lambda: (loop.field.plant.now - loop.start) / timedelta(hours=span_h or 1),
                lambda: f"cost so far {loop.field.meter.energy_cost:,.2f}",
            )
            try:
                with bar if headless else contextlib.nullcontext():
                    await play(loop, scenario, span_h, None if headless else speed, say)
            finally:
                text = json.dumps(loop.summary(), indent=1)
                if summary:
                    write_file(summary, text + "\n")
                print(text)

    with tempfile.TemporaryDirectory(prefix="waterops-demo-") as scratch:
        until_stopped(run(data_dir or Path(scratch)))
