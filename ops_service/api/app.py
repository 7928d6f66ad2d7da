"""The web application. Each router is mounted behind its role check."""

from __future__ import annotations

import sqlite3
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles

from ops_service.api import (
    access,
    approvals,
    incidents,
    monitoring,
    ordering,
    plans,
    prices,
    reading,
    reports,
    stream,
    studying,
    supplying,
    trends,
)
from ops_service.api.common import problems, require
from ops_service.api.doorway import Doorway
from ops_service.api.gate import Gate
from ops_service.live.refusals import Busy, NotFound, OrderConflict, OrderError
from ops_service.live.service import Service

PREFIX = "/api/v1"


def make_app(service: Service, demo: APIRouter | None = None, is_remote: bool = False) -> FastAPI:
    app = FastAPI(
        title="waterops",
        version=version("waterops"),
        openapi_url=None,  # it is served below, to those with a role
        generate_unique_id_function=lambda route: route.name,
    )
    keys = service.site.keys.api
    app.state.service, app.state.is_demo = service, demo is not None
    app.state.gate = Gate(service.folder, service.journal, keys.session_hours)

    description = APIRouter()

    @description.get("/openapi.json")
    async def describe_api() -> dict[str, Any]:
        return app.openapi()

    parts = (
        reading, trends, plans, approvals, ordering, prices, supplying, incidents, reports,
        studying, stream, monitoring,
    )  # fmt: skip
    usual = [*(part.router for part in parts), description, *filter(None, [demo])]
    refusals = problems(400, 401, 403, 503)
    for router in usual:
        app.include_router(
            router,
            prefix=PREFIX,
            dependencies=[Depends(require("viewer", "operator"))],
            responses=refusals,
        )
    strictest = Depends(require("administrator", "administrator"))
    app.include_router(
        access.administration, prefix=PREFIX, dependencies=[strictest], responses=refusals
    )
    for router in (access.public, monitoring.public):
        app.include_router(router, prefix=PREFIX, responses=problems(400))
    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    app.add_middleware(Doorway, hosts=[keys.host, *keys.hosts], is_remote=is_remote)

    @app.exception_handler(sqlite3.Error)
    async def admit(_: Request, error: sqlite3.Error) -> JSONResponse:
        return JSONResponse(
            {"detail": f"the store cannot be used, so nothing was done: {error}"}, 503
        )

    @app.exception_handler(OrderError)
    async def refuse(_: Request, error: OrderError) -> JSONResponse:
        return JSONResponse(
            {"detail": str(error)},
            {OrderConflict: 409, NotFound: 404, Busy: 429}.get(type(error), 400),
        )

    @app.exception_handler(RequestValidationError)
    async def explain(_: Request, error: RequestValidationError) -> JSONResponse:
        # The input is left out: it may hold what JSON cannot, such as NaN.
        found = [
            {"loc": [_encodable(part) for part in e["loc"]], "msg": e["msg"], "type": e["type"]}
            for e in error.errors()
        ]
        return JSONResponse({"detail": found[:20]}, 422)

    return app


def _encodable(part: str | int) -> str | int:
    return part.encode(errors="replace").decode() if isinstance(part, str) else part
