"""Turns away, before any route, requests that are too large or that another site made."""

from __future__ import annotations

import ipaddress
from collections.abc import Collection
from urllib.parse import urlsplit

from fastapi.responses import JSONResponse
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ops_service.site.connections import is_loopback

MAX_BODY_BYTES = 4 * 2**20
POLICY = (
    "default-src 'self'; img-src 'self' data:; frame-ancestors "
    "'none'; base-uri 'none'; form-action 'self'"
)
HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


class Doorway:
    """`hosts` are the names by which the service may be called, besides loopback."""

    def __init__(self, app: ASGIApp, hosts: Collection[str], is_remote: bool) -> None:
        self._app, self._hosts, self._is_remote = app, {host.lower() for host in hosts}, is_remote

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in {"Content-Security-Policy": POLICY, **HEADERS}.items():
                    headers.setdefault(name, value)
            await send(message)

        refusal = self._refusal(scope["method"], Headers(scope=scope))
        app = JSONResponse({"detail": refusal[1]}, refusal[0]) if refusal else self._app
        await app(scope, receive, send_with_headers)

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
