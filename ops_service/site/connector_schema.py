"""The keys of a site file that say how to reach the field and InfluxDB."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from ops_service.site.keys import Keys, Name


class PayloadKeys(Keys):
    format: Literal["json", "plain"] | None = None
    value_path: Name | None = None
    time_path: Name | None = None
    quality_path: Name | None = None


class ConnectorKeys(PayloadKeys):
    url: str
    username: str | None = None
    password_env: str | None = None
    publish_ms: Annotated[float, Field(ge=5, le=60_000)] = 500.0


class Influx(Keys):
    url: str
    database: Name = "waterops"
    org: str | None = None
    username: str | None = None
    secret_env: str | None = None
    max_backlog: Annotated[int, Field(ge=100)] = 5_000_000
