"""The server that runs the web application beside the service."""

from __future__ import annotations

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

import uvicorn
from fastapi import APIRouter
from fastapi.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from ops_service.api.app import PREFIX, make_app
from ops_service.api.routes.stream import Broadcast
from ops_service.live.service import Service
from ops_service.site.connections import is_loopback
from ops_service.site.errors import SiteError
from ops_service.site.site import Site, beside
from ops_service.store.accounts import read_accounts


def check_exposure(site: Site, folder: Path, host: str) -> str | None:
    """Refuses to serve beyond this machine without accounts. Returns a warning, if any is due."""
    is_local = is_loopback(host) and all(map(is_loopback, site.keys.api.hosts))
    if not (read_accounts(folder) or is_local):
        raise SiteError(
            f"cannot serve on {', '.join([host, *site.keys.api.hosts])}: "
            "with no accounts it keeps to loopback only; "
            f"add one with `waterops users add {site.path} NAME --role administrator`"
        )
    if tls_files(site) or is_local:
        return None
    return (
        "passwords and tokens travel unencrypted; set api.certificate, or put a TLS proxy in front"
    )


def tls_files(site: Site) -> tuple[Path, Path] | None:
    keys = site.keys.api
    if keys.certificate is None and keys.private_key is None:
        return None
    certificate = beside(site.path, keys.certificate or "")
    key = beside(site.path, keys.private_key) if keys.private_key else certificate
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise SiteError(
            f"{site.path}: api.certificate: cannot use {certificate} with the key {key}: "
            f"{error.strerror}; both must be PEM, belong together, and have no passphrase"
        ) from None
    return certificate, key


def bind(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise SiteError(
            f"cannot listen on {host}:{port}: {error.strerror}; choose another --port"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
    return listener


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the command stops the service and the server together


@contextlib.asynccontextmanager
async def serving(
    service: Service, listener: socket.socket, demo: APIRouter | None = None
) -> AsyncIterator[str]:
    """Yields the address of the page."""
    app = make_app(service, demo, is_remote=not is_loopback(listener.getsockname()[0]))
    service.reasons.follows_plans = True
    async with _running(app, service.site, listener) as address:
        broadcast = asyncio.create_task(Broadcast(app.state.service).run())
        try:
            yield address
        finally:
            broadcast.cancel()
            service.journal.events.close()


@contextlib.asynccontextmanager
async def serving_meanwhile(site: Site, listener: socket.socket, why: str) -> AsyncIterator[str]:
    """Until there is a service: it is healthy, and nothing else is available."""

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        is_health = scope["path"] == f"{PREFIX}/health"
        body = {"ok": True, "problems": []} if is_health else {"detail": why}
        headers = {"Connection": "close", "Retry-After": "1"}
        await JSONResponse(body, 200 if is_health else 503, headers)(scope, receive, send)

    async with _running(answer, site, listener.dup()) as address:  # the port stays ours afterwards
        yield address


@contextlib.asynccontextmanager
async def _running(app: ASGIApp, site: Site, listener: socket.socket) -> AsyncIterator[str]:
    host, port = listener.getsockname()[:2]
    certificate, key = tls_files(site) or (None, None)
    config = uvicorn.Config(
        app,
        log_level="warning",
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=2,
        ssl_certfile=certificate,
        ssl_keyfile=key,
        ssl_ciphers="ECDHE+AESGCM:ECDHE+CHACHA20",
        server_header=False,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        while not (server.started or task.done()):  # stopped sooner, it would go on listening
            await asyncio.wait([task], timeout=0.01)
        yield f"http{'s' * bool(certificate)}://{f'[{host}]' if ':' in host else host}:{port}/"
    finally:
        server.should_exit = True
        await task
