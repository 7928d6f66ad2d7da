"""The arguments and options that several commands take."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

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
