"""`backup` and `restore`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ops_service.cli.options import DataDir, SitePath, store_folder
from ops_service.cli.output import check_target, say


def backup(
    site_path: SitePath,
    out: Annotated[Path, typer.Option(help="The file to write, a zip.")],
    data_dir: DataDir = None,
) -> None:
    """Copy the store and the accounts into one file. The service may be running."""
    from ops_service.store.backup import COMPANIONS, back_up

    folder = store_folder(site_path, data_dir)
    check_target(out, site_path, *(folder / name for name in COMPANIONS))
    back_up(folder, out)
    print(out)


def restore(
    site_path: SitePath,
    file: Annotated[Path, typer.Argument(help="From `waterops backup`.")],
    data_dir: DataDir = None,
) -> None:
    """Put a backup in the store's place. The service must be stopped, and starts in advisory
    mode.
    """
    from ops_service.site.load import load_site
    from ops_service.store import backup

    aside = backup.restore(
        file, store_folder(site_path, data_dir), load_site(site_path).keys.dispatch.mode
    )
    say("Restored." + f" What was there is in {aside}." * bool(aside))
