"""Commands for setting up connections: `certificate`, `trust` and `browse`."""

from __future__ import annotations

import asyncio
import json
import re
import sys
from collections.abc import Callable, Coroutine
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from connectors.files.text import FileError
from ops_service.cli.output import finite, say
from ops_service.cli.sites import SitePath
from ops_service.site.errors import SiteError, suggest

if TYPE_CHECKING:
    from connectors.opcua.session import Security
    from connectors.survey import Found
    from ops_service.site.site import Site

_T = TypeVar("_T")

ConnectorName = Annotated[
    str, typer.Argument(metavar="CONNECTOR", help="Its name under [connectors].")
]


def certificate(
    site_path: SitePath,
    name: ConnectorName,
    days: Annotated[int, typer.Option(min=1, max=36_500, help="How long it is valid.")] = 1825,
    force: Annotated[bool, typer.Option("--force", help="Replace the one that exists.")] = False,
) -> None:
    """Create the certificate that an OPC UA connector shows to its server, or show it."""
    from connectors.opcua import certificates

    security = _security(_site(site_path, name), name)
    file, key_file = security.certificate_file, security.key_file
    if file == key_file:
        raise SiteError(f"{site_path}: connectors.{name}: give the key a key_file of its own")
    if force or not (file.exists() or key_file.exists()):
        certificates.create_certificate(file, key_file, days, security.key_password)
        say(f"Created it. Have the server trust {file}, and keep {key_file} secret.")
    elif file.exists() and key_file.exists():
        say("It exists already; --force replaces it, and each server must then trust the new one.")
    else:
        raise FileError(f"only one of {file} and {key_file} exists; replace both with --force")
    own, _, _ = certificates.load_identity(file, key_file, security.key_password)
    _print_facts({"File": str(file), **certificates.describe(own)})


def trust(
    site_path: SitePath,
    name: ConnectorName,
    fingerprint: Annotated[
        str | None,
        typer.Option(help="Trust it if this is its SHA-256 or SHA-1, as the server's tool shows."),
    ] = None,
) -> None:
    """Fetch an OPC UA server's certificate, show its fingerprint, and trust it if you confirm."""
    from connectors.opcua import certificates
    from connectors.opcua.session import find_endpoint, server_certificate
    from ops_service.site.connections import opcua_url

    site = _site(site_path, name)
    security = _security(site, name)
    file = security.server_certificate_file

    async def fetch() -> Any:
        url = opcua_url(site.keys.connectors[name])
        return server_certificate(await find_endpoint(url, security))

    shown = _ask(name, fetch())
    facts = certificates.describe(shown)
    _print_facts(facts)
    if fault := certificates.out_of_date(shown):
        raise SiteError(f"connector {name}: the server's certificate {fault}; renew it there")
    if fingerprint is not None:
        given = re.sub(r"[\s:-]", "", fingerprint).upper()
        if given not in (facts[key].replace(":", "") for key in ("SHA-256", "SHA-1")):
            raise SiteError(
                f"connector {name}: the server's certificate has another fingerprint, "
                "so it was not trusted; check the url and the fingerprint"
            )
    try:
        if shown in certificates.load_certificates(file):
            say(f"It is trusted already, in {file}.")
            return
    except FileError:
        pass  # there is none yet, or none worth keeping
    question = "Does the server's own tool show this fingerprint?"
    if fingerprint is None and not (sys.stdin.isatty() and typer.confirm(question, err=True)):
        raise SiteError(
            f"connector {name}: not trusted; compare the fingerprint with the server's own, "
            "then give it with --fingerprint"
        )
    certificates.save_certificate(file, shown)
    say(f"Trusted, in {file}.")


def browse(
    site_path: SitePath,
    name: ConnectorName,
    under: Annotated[
        str | None, typer.Option(help="Start at this node id, or listen to this topic filter.")
    ] = None,
    depth: Annotated[int, typer.Option(min=1, max=100, help="OPC UA: levels to list.")] = 10,
    limit: Annotated[int, typer.Option(min=1, help="The most entries to list.")] = 2000,
    seconds: Annotated[
        float, typer.Option(min=0.1, max=3600, callback=finite, help="MQTT: how long to listen.")
    ] = 5,
    rebirth: Annotated[
        bool, typer.Option("--rebirth", help="Ask Sparkplug edge nodes to list their metrics.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """List a connector's OPC UA nodes, MQTT topics or Sparkplug metrics, with their addresses."""
    from connectors.mqtt.browse import browse_topics
    from connectors.opcua.browse import browse_nodes
    from connectors.opcua.session import OpcUaSettings
    from ops_service.site.connections import connector_settings

    settings = connector_settings(_site(site_path, name), name)
    if isinstance(settings, OpcUaSettings):
        survey = _ask(name, browse_nodes(settings, under, depth, limit))
    else:
        survey = _ask(name, browse_topics(settings, under, seconds, limit, rebirth))
    if as_json:
        print(json.dumps([asdict(found) for found in survey.found], indent=1))
    else:
        for found in survey.found:
            print(_line(found))
    for notice in survey.notices:
        say(_printable(notice))


def _site(path: SitePath, name: str) -> Site:
    from ops_service.site.load import load_site

    site = load_site(path)
    if name not in (known := site.keys.connectors):
        hint = suggest(name, known) or f"; it has {', '.join(known) or 'none'}"
        raise SiteError(f"{path}: there is no connector {name!r}{hint}")
    return site


def _security(site: Site, name: str) -> Security:
    from ops_service.site.connections import opcua_security

    if security := opcua_security(site, name):
        return security
    mend = 'add security = "encrypt" or "sign" first'
    if site.keys.connectors[name].scheme != "opc.tcp":
        mend = "this command is for OPC UA; MQTT takes ca_file, certificate_file and key_file"
    raise SiteError(f"{site.path}: connectors.{name}: {mend}")


def _ask(name: str, question: Coroutine[None, None, _T]) -> _T:
    try:
        return asyncio.run(question)
    except (OSError, ValueError) as error:
        raise SiteError(_printable(f"connector {name}: {error}")) from None


def _print_facts(facts: dict[str, str]) -> None:
    for label, fact in facts.items():
        print(f"{label:12} {_printable(fact)}")


def _line(found: Found) -> str:
    facts = ", ".join(filter(None, [found.kind, found.value, "writable" * found.writable]))
    # A JSON string is a TOML string too.
    keys = ", ".join(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in found.keys.items())
    parts = filter(None, [found.name, facts and f"({facts})", keys])
    return _printable("  " * found.depth + "  ".join(parts))


def _printable(text: str) -> str:
    """A server's names must not steer the terminal. The escapes are TOML's."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)


COMMANDS: tuple[Callable[..., None], ...] = (browse, certificate, trust)
