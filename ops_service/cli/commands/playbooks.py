"""`waterops playbooks`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from connectors.files.text import FileError
from ops_service.cli.output import say, write_file


def playbooks(folder: Annotated[Path, typer.Argument(help="Where to put them.")]) -> None:
    """Copy the shipped playbooks into a folder, to edit. Files that exist are left alone."""
    from ops_service.site.playbooks import SHIPPED

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{folder}: cannot make this folder: {error.strerror}") from None
    for shipped in sorted(SHIPPED.glob("*.toml")):
        if (target := folder / shipped.name).exists():
            say(f"{target} exists and is left alone")
        else:
            write_file(target, shipped.read_text("utf-8"))
            print(target)
    say("Name the folder under playbooks.folder in the site file.")
