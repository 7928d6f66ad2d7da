"""Checks the addresses of connectors and tags."""

from __future__ import annotations

import re
from collections.abc import Iterator
from urllib.parse import urlsplit

from ops_service.site.errors import Key, Problem, suggest
from ops_service.site.live_schema import TagKeys
from ops_service.site.schema import SiteKeys


def address_problems(keys: SiteKeys, key: Key, tag: TagKeys) -> Iterator[Problem]:
    if tag.connector is None:
        if tag.address is not None or tag.is_written or tag.measure == "watchdog":
            yield key, "add connector, the name of one under [connectors]"
    elif tag.connector not in keys.connectors:
        hint = suggest(tag.connector, keys.connectors) or "; add it under [connectors]"
        yield (*key, "connector"), f"there is no connector {tag.connector!r}{hint}"
    elif not tag.address:
        yield key, "add address, the OPC UA node id or the MQTT topic"
    elif keys.connectors[tag.connector].url.startswith("mqtt"):
        if set(tag.address) & set("+#\0"):
            yield (*key, "address"), "a tag needs one exact topic, without + or #"
    elif not re.fullmatch(r"(ns=\d+;|nsu=[^;]+;)?(i=\d+|[sgb]=.+)", tag.address, re.DOTALL):
        yield (
            (*key, "address"),
            "write a node id as ns=2;s=Name, ns=2;i=7 or nsu=NAMESPACE_URI;s=Name",
        )


def url_problems(keys: SiteKeys) -> Iterator[Problem]:
    urls: list[tuple[Key, str, tuple[str, ...]]] = [
        (("connectors", name, "url"), each.url, ("opc.tcp", "mqtt"))
        for name, each in keys.connectors.items()
    ]
    if keys.influxdb:
        urls.append((("influxdb", "url"), keys.influxdb.url, ("http", "https")))
    for key, url, schemes in urls:
        try:
            parts = urlsplit(url)
            well_formed = parts.scheme in schemes and bool(parts.hostname) and parts.port != 0
        except ValueError:
            well_formed = False
        if not well_formed:
            yield key, f"write it as {' or '.join(f'{scheme}://HOST:PORT' for scheme in schemes)}"
        elif parts.username is not None:
            yield (
                key,
                "keep the login out of the address; use username, and an environment variable",
            )
