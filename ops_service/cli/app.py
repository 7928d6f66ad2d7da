"""The commands, and how their failures become messages and exit statuses."""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from connectors.files.text import FileError
from ops_service.cli.commands import (
    backup,
    check,
    demo,
    detect,
    forecast,
    init,
    leaks,
    plant,
    playbooks,
    replay,
    serve,
    shutdown,
    simulate,
    users_and_tokens,
)
from ops_service.cli.connect import browse, certificate, tags
from ops_service.cli.output import BAD_INPUT, say
from ops_service.cli.plan import pumps, response, valves
from ops_service.cli.siting import site_sensors, site_valves
from ops_service.site.errors import SiteError
from ops_service.store.database import StoreError
from simulator_twin.network.toolkit import NetworkError, SolverError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
plan = typer.Typer(
    no_args_is_help=True, help="Plan 24 hours from the network file's initial state."
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(version("waterops"))
        raise typer.Exit


@app.callback()
def _main(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Runs a water distribution network: telemetry in, hourly plans, guarded setpoints out."""


COMMANDS: tuple[Callable[..., None], ...] = (
    demo.demo, init.init, check.check, serve.serve, plant.plant,
    simulate.simulate, site_valves.site_valves, site_sensors.site_sensors, playbooks.playbooks,
    shutdown.shutdown, leaks.leaks,
    backup.backup, backup.restore,
    forecast.forecast, replay.replay, replay.calibrate, replay.assess, detect.detect,
    browse.browse, certificate.certificate, certificate.trust,
)  # fmt: skip
for command in COMMANDS:
    app.command()(command)
plan.command()(pumps.pumps)
plan.command()(valves.pressure)
plan.command()(valves.rotation)
plan.command()(response.response)
plan.command("all")(valves.everything)
app.add_typer(plan, name="plan")
app.add_typer(tags.tags, name="tags")
app.add_typer(users_and_tokens.users, name="users")
app.add_typer(users_and_tokens.tokens, name="tokens")


def run() -> None:
    try:
        app(prog_name="waterops")
    except (SiteError, FileError, NetworkError, SolverError, StoreError) as error:
        say(f"error: {error}")
        sys.exit(BAD_INPUT)
