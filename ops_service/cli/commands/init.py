"""`waterops init`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated

import typer

from connectors.files.text import FileError
from ops_service.cli.options import Encoding
from ops_service.cli.output import check_target, say, warn_of_model, write_file


def init(
    network: Annotated[Path, typer.Argument(help="An EPANET .inp file.")],
    out: Path = Path("site.toml"),
    force: Annotated[
        bool, typer.Option("--force", help="Replace the site file if it exists.")
    ] = False,
    encoding: Encoding = None,
    rotation: Annotated[
        bool, typer.Option("--rotation", help="Put the proposed zones for a shortage in force.")
    ] = False,
    response: Annotated[
        bool, typer.Option("--response", help="Put the proposed hydrants and valves in force.")
    ] = False,
) -> None:
    """Write a commented site file with proposed tags, limits and zones."""
    from ops_service.site.load import read_network
    from ops_service.site.proposal.site_file import propose_site

    check_target(out, network)
    if out.is_file() and not force:
        raise FileError(f"{out} exists; choose another --out, or replace it with --force")
    model = read_network(network, encoding)
    warn_of_model(model)
    try:
        relative = os.path.relpath(network.resolve(), out.parent.resolve())
    except ValueError:  # on another drive
        relative = str(network.resolve())
    in_force = ["rotation"] * rotation + ["response"] * response
    write_file(out, propose_site(model, Path(relative).as_posix(), None, encoding, in_force))
    print(out)
    say(f"Put in your tariff, limits and tags, then run: waterops check {out}")
