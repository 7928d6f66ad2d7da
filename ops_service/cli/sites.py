"""`init` and `check`."""

from __future__ import annotations

import asyncio
import os
from pathlib import Path
from typing import Annotated

import typer

from connectors.files.text import FileError
from ops_service.cli.output import BAD_INPUT, check_target, finite, say, write_file

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
Encoding = Annotated[
    str | None, typer.Option(help="The file's code page, if not UTF-8, UTF-16 or Windows-1252.")
]


DataDir = Annotated[
    Path | None, typer.Option(help="The store's folder. Default: the site's store.folder.")
]


def store_folder(site_path: Path, data_dir: Path | None) -> Path:
    from ops_service.site.load import load_site
    from ops_service.site.site import beside

    return data_dir or beside(site_path, load_site(site_path).keys.store.folder)


def init(
    network: Annotated[Path, typer.Argument(help="An EPANET .inp file.")],
    out: Path = Path("site.toml"),
    force: Annotated[
        bool, typer.Option("--force", help="Replace the site file if it exists.")
    ] = False,
    encoding: Encoding = None,
) -> None:
    """Write a commented site file with proposed tags, limits and zones."""
    from ops_service.site.load import read_network
    from ops_service.site.proposal import propose_site

    check_target(out, network)
    if out.is_file() and not force:
        raise FileError(f"{out} exists; choose another --out, or replace it with --force")
    model = read_network(network, encoding)
    try:
        relative = os.path.relpath(network.resolve(), out.parent.resolve())
    except ValueError:  # on another drive
        relative = str(network.resolve())
    write_file(out, propose_site(model, Path(relative).as_posix(), encoding=encoding))
    print(out)
    say(f"Put in your tariff, limits and tags, then run: waterops check {out}")


def check(
    site_path: SitePath,
    connect: Annotated[bool, typer.Option("--connect", help="Also read each tag once.")] = False,
    wait_seconds: Annotated[
        float, typer.Option(min=0.1, max=3600, callback=finite, help="How long --connect waits.")
    ] = 10,
) -> None:
    """Validate a site file, and say what would keep it from planning or dispatching."""
    from ops_service.site.load import load_site
    from ops_service.site.review import try_connections, warnings

    site = load_site(site_path)
    network, found = site.network, list(warnings(site))
    print(
        f"{site_path} is valid: {len(network.node_ids)} nodes, {len(network.tanks)} tanks, "
        f"{len(site.pump_rules)} of {len(network.pumps)} pumps scheduled, {len(site.tags)} tags"
    )
    for warning in found:
        print(f"warning: {warning}")
    if connect:
        answers = asyncio.run(try_connections(site, wait_seconds))
        for name, fine, detail in answers:
            print(f"{'ok' if fine else 'FAILED':6} {name}: {detail}")
        if failed := sum(not fine for _, fine, _ in answers):
            say(f"error: {failed} of {len(answers)} did not answer well")
            raise typer.Exit(BAD_INPUT)
