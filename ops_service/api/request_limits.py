"""Turns away, before any route, requests that are too large or that another site made.

It lets the others in one at a time, so that the control loop runs between them.
"""

from __future__ import annotations

import asyncio
import ipaddress
import time
from collections.abc import Collection
from urllib.parse import urlsplit

from fastapi.responses import JSONResponse
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ops_service.api.json_size import MOST_STRINGS, has_too_many_parts
from ops_service.site.connections import is_loopback

MAX_BODY_BYTES = 4 * 2**20
SLOW_S = 0.01
POLICY = (
    "default-src 'self'; img-src {images}; frame-ancestors "
    "'none'; base-uri 'none'; form-action 'self'"
)
HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}
TOO_MANY_PARTS = {"loc": ["body"], "msg": "it has more parts than any order", "type": "too_long"}


class RequestLimits:
    """`hosts` are the names by which the service may be called, besides loopback. The routes at
    `upload_paths` parse their own bodies.
    """

    def __init__(
        self,
        app: ASGIApp,
        hosts: Collection[str],
        is_remote: bool,
        upload_paths: Collection[str],
        tile_origin: str = "",
    ) -> None:
        self._policy = POLICY.format(images=f"'self' data: {tile_origin}".strip())
        self._app, self._hosts, self._is_remote = app, {host.lower() for host in hosts}, is_remote
        self._upload_paths, self._turn, self._admitted = upload_paths, asyncio.Lock(), 0.0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in {"Content-Security-Policy": self._policy, **HEADERS}.items():
                    headers.setdefault(name, value)
            await send(message)

        if refusal := self._refusal(scope["method"], Headers(scope=scope)):
            await JSONResponse({"detail": refusal[1]}, refusal[0])(
                scope, receive, send_with_headers
            )
            return
        app, body = self._app, b""
        if scope["method"] != "GET" and scope["path"] not in self._upload_paths:
            try:  # before its turn, so that a slow sender holds up nobody
                body = await Request(scope, receive).body()
            except ClientDisconnect:
                return
            receive = _replaying(body, receive)
        await self._take_turn()
        if len(body) > MOST_STRINGS and has_too_many_parts(body):
            app = JSONResponse({"detail": [TOO_MANY_PARTS]}, 422)
        await app(scope, receive, send_with_headers)

    async def _take_turn(self) -> None:
        """asyncio runs all that is ready before any timer, so a burst would be one long wait."""
        is_burst = self._turn.locked()
        async with self._turn:
            # A tick takes several rounds of the loop, and must not meet a slow request in each.
            was_slow = is_burst and time.monotonic() - self._admitted > SLOW_S
            await asyncio.sleep(SLOW_S if was_slow else 0)
            self._admitted = time.monotonic()

    def _refusal(self, method: str, headers: Headers) -> tuple[int, str] | None:
        host = headers.get("host", "")
        # A page from elsewhere can point its own name at this address, or have a browser call it.
        if not self._is_ours(host):
            return 403, "the Host header names no address of this service; add it to api.hosts"
        is_foreign = (
            headers.get("sec-fetch-site") in ("cross-site", "same-site") and method != "GET"
        )
        if is_foreign or headers.get("origin", f"//{host}").partition("//")[2] != host:
            return 403, "requests from other sites are refused"
        if "transfer-encoding" in headers:
            return 411, "send the body with a Content-Length"
        if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            return 413, f"the body is over the limit of {MAX_BODY_BYTES // 2**20} MiB"
        return None

    def _is_ours(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return (
                is_loopback(name)
                or name in self._hosts
                or (self._is_remote and bool(ipaddress.ip_address(name)))
            )
        except ValueError:
            return False


def _replaying(body: bytes, receive: Receive) -> Receive:
    waiting: list[Message] = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay
