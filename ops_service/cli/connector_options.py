"""What the commands that talk to one connector share."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from ops_service.cli.options import SitePath
from ops_service.site.errors import SiteError, suggest

if TYPE_CHECKING:
    from ops_service.site.site import Site

_T = TypeVar("_T")

ConnectorName = Annotated[
    str, typer.Argument(metavar="CONNECTOR", help="Its name under [connectors].")
]


def connector_site(path: SitePath, name: str) -> Site:
    from ops_service.site.load import load_site

    site = load_site(path)
    if name not in (known := site.keys.connectors):
        hint = suggest(name, known) or f"; it has {', '.join(known) or 'none'}"
        raise SiteError(f"{path}: there is no connector {name!r}{hint}")
    return site


def ask_peer(name: str, question: Coroutine[None, None, _T]) -> _T:
    try:
        return asyncio.run(question)
    except (OSError, ValueError) as error:
        raise SiteError(printable(f"connector {name}: {error}")) from None


def printable(text: str) -> str:
    """A server's names must not steer the terminal. The escapes are TOML's."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
