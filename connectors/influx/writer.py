"""Encodes points as line protocol and posts them.

A batch is either taken, with any lines the server will never accept set aside, or it raises
InfluxUnavailable and should be offered again. Points are idempotent, so repeats do no harm.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

import httpx


class InfluxUnavailable(Exception):
    pass


@dataclass(frozen=True)
class InfluxSettings:
    """With `org`, the 2.x API that InfluxDB 1.8, 2 and 3 serve; else the 1.x API."""

    url: str
    database: str
    org: str | None = None
    username: str | None = None
    secret: str | None = field(default=None, repr=False)


def encode_point(
    measurement: str,
    tags: Mapping[str, str],
    fields: Mapping[str, float | str | None],
    at: datetime,
) -> str:
    from influxdb_client.client.write.point import Point  # slow to import, and optional in use

    point = Point(measurement).time(round(at.timestamp() * 1000), "ms")  # type: ignore[no-untyped-call]
    for key, text in tags.items():
        # Line protocol cannot carry a backslash before a separator in a tag.
        point.tag(key, text.replace("\\", "/"))
    for key, value in fields.items():
        if isinstance(value, str):
            point.field(key, " ".join(value.splitlines()))
        elif value is not None:
            point.field(key, float(value))  # 5 and 5.0 would be conflicting types
    return str(point.to_line_protocol())


class InfluxWriter:
    def __init__(self, settings: InfluxSettings) -> None:
        self._settings = settings
        self._http = httpx.AsyncClient(base_url=settings.url, timeout=10, trust_env=False)
        if settings.username is not None:
            self._http.auth = (settings.username, settings.secret or "")
        elif settings.secret:
            self._http.headers["Authorization"] = f"Token {settings.secret}"

    async def close(self) -> None:
        await self._http.aclose()

    async def ping(self) -> None:
        await self._request("GET", "/ping")

    async def send(self, lines: list[str]) -> list[tuple[str, str]]:
        """Returns the lines that were refused for good, each with the reason."""
        response = await self._post(lines)
        if response.status_code == 404 and self._settings.org is None:
            name = self._settings.database.replace("\\", "\\\\").replace('"', '\\"')
            await self._request("POST", "/query", data={"q": f'CREATE DATABASE "{name}"'})
            response = await self._post(lines)
        if response.is_success:
            return []
        reason = f"InfluxDB answered {response.status_code}: {response.text.strip()[:300]}"
        if response.status_code not in (400, 413, 422):
            raise InfluxUnavailable(reason)
        if len(lines) == 1:
            return [(lines[0], reason)]
        half = len(lines) // 2
        return await self.send(lines[:half]) + await self.send(lines[half:])

    async def _post(self, lines: list[str]) -> httpx.Response:
        settings = self._settings
        path, query = "/write", {"db": settings.database}
        if settings.org is not None:
            path, query = "/api/v2/write", {"org": settings.org, "bucket": settings.database}
        body = "\n".join(lines).encode("utf-8", "replace")
        return await self._request("POST", path, params={**query, "precision": "ms"}, content=body)

    async def _request(
        self,
        method: str,
        path: str,
        params: Mapping[str, str] | None = None,
        content: bytes | None = None,
        data: Mapping[str, str] | None = None,
    ) -> httpx.Response:
        try:
            return await self._http.request(method, path, params=params, content=content, data=data)
        except httpx.HTTPError as error:
            cause = str(error) or type(error).__name__
            raise InfluxUnavailable(f"cannot reach InfluxDB: {cause}") from None
