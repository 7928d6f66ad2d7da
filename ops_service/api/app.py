"""The web application, and the server that runs it beside the service."""

from __future__ import annotations

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Iterator
from importlib.metadata import version
from pathlib import Path

import uvicorn
from fastapi import APIRouter, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles

from ops_service.api import incidents, monitoring, ordering, reading, supplying
from ops_service.api.doorway import Doorway
from ops_service.api.state import current_state
from ops_service.live.refusals import NotFound, OrderConflict, OrderError
from ops_service.live.service import Service
from ops_service.site.connections import is_loopback
from ops_service.site.errors import SiteError

PREFIX = "/api/v1"


def make_app(service: Service, demo: APIRouter | None = None) -> FastAPI:
    app = FastAPI(
        title="waterops",
        version=version("waterops"),
        openapi_url=f"{PREFIX}/openapi.json",
        docs_url=None,  # those pages load their scripts from the internet
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    for routes in (reading, ordering, supplying, incidents, monitoring):
        app.include_router(routes.router, prefix=PREFIX)
    app.state.is_demo = demo is not None
    if demo is not None:
        app.include_router(demo, prefix=PREFIX)
    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    app.add_middleware(Doorway)

    @app.exception_handler(OrderError)
    async def refuse(_: Request, error: OrderError) -> JSONResponse:
        return JSONResponse(
            {"detail": str(error)}, {OrderConflict: 409, NotFound: 404}.get(type(error), 400)
        )

    @app.exception_handler(RequestValidationError)
    async def explain(_: Request, error: RequestValidationError) -> JSONResponse:
        # The input is left out: it may hold what JSON cannot, such as NaN.
        found = [
            {"loc": [_encodable(part) for part in e["loc"]], "msg": e["msg"], "type": e["type"]}
            for e in error.errors()
        ]
        return JSONResponse({"detail": found[:20]}, 422)

    def publish_state() -> None:
        if service.journal.events.listeners:
            service.journal.events.publish("state", current_state(service))

    service.after_tick.append(publish_state)
    return app


def _encodable(part: str | int) -> str | int:
    return part.encode(errors="replace").decode() if isinstance(part, str) else part


def bind(host: str, port: int) -> socket.socket:
    if not is_loopback(host):
        raise SiteError(
            f"cannot serve on {host}: the API has no sign-in, so it binds to loopback only; "
            "reach it through an SSH tunnel or a proxy that authenticates"
        )
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise SiteError(
            f"cannot listen on {host}:{port}: {error.strerror}; choose another --port"
        ) from None


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the command stops the service and the server together


@contextlib.asynccontextmanager
async def serving(
    service: Service, listener: socket.socket, demo: APIRouter | None = None
) -> AsyncIterator[str]:
    """Yields the address of the page."""
    host, port = listener.getsockname()[:2]
    config = uvicorn.Config(
        make_app(service, demo),
        log_level="warning",
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=2,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield f"http://{f'[{host}]' if ':' in host else host}:{port}/"
    finally:
        service.journal.events.close()
        server.should_exit = True
        await task
