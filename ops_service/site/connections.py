"""Turns a site's connector keys into the connectors' own settings."""

from __future__ import annotations

import ipaddress
import os
from collections.abc import Callable
from datetime import datetime
from urllib.parse import urlsplit

from connectors.field import Connector, Reading
from connectors.influx.writer import InfluxSettings
from connectors.mqtt.client import MqttConnector
from connectors.mqtt.link import MqttSettings
from connectors.mqtt.payload import Topic
from connectors.opcua.client import OpcUaConnector, OpcUaSettings
from ops_service.site.connector_schema import PayloadKeys
from ops_service.site.errors import SiteError
from ops_service.site.site import Site
from ops_service.site.tags import Tag


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def connector_settings(site: Site, name: str) -> OpcUaSettings | MqttSettings:
    keys, url = site.keys.connectors[name], urlsplit(site.keys.connectors[name].url)
    password = _secret(site, f"connectors.{name}.password_env", keys.password_env)
    tags = [tag for tag in site.tags.values() if tag.keys.connector == name]
    reads, writes = ([tag for tag in tags if tag.is_written == side] for side in (False, True))
    if url.scheme == "opc.tcp":
        nodes = [{tag.name: tag.keys.address or "" for tag in side} for side in (reads, writes)]
        address = keys.url if url.port else url._replace(netloc=f"{url.netloc}:4840").geturl()
        return OpcUaSettings(address, nodes[0], nodes[1], keys.publish_ms, keys.username, password)

    def topic(tag: Tag) -> Topic:
        chosen = {
            key: getattr(tag.keys, key) or getattr(keys, key) for key in PayloadKeys.model_fields
        }
        return Topic(
            tag.keys.address or "", **{key: value for key, value in chosen.items() if value}
        )

    topics = [{tag.name: topic(tag) for tag in side} for side in (reads, writes)]
    return MqttSettings(
        url.hostname or "", url.port or 1883, topics[0], topics[1], keys.username, password
    )


def make_connectors(
    site: Site, deliver: Callable[[Reading], None], now: Callable[[], datetime]
) -> dict[str, Connector]:
    connectors: dict[str, Connector] = {}
    for name in site.keys.connectors:
        settings = connector_settings(site, name)
        if isinstance(settings, OpcUaSettings):
            connectors[name] = OpcUaConnector(name, settings, deliver, now)
        else:
            connectors[name] = MqttConnector(name, settings, deliver, now)
    return connectors


def influx_settings(site: Site) -> InfluxSettings | None:
    keys = site.keys.influxdb
    if keys is None:
        return None
    secret = _secret(site, "influxdb.secret_env", keys.secret_env)
    return InfluxSettings(keys.url, keys.database, keys.org, keys.username, secret)


def _secret(site: Site, key: str, variable: str | None) -> str | None:
    if variable is not None and variable not in os.environ:
        raise SiteError(f"{site.path}: {key}: the environment variable {variable} is not set")
    return None if variable is None else os.environ[variable]
