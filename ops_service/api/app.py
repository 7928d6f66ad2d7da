"""The web application. Each router is mounted behind its role check."""

from __future__ import annotations

import asyncio
import sqlite3
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from pydantic_core import to_json

from ops_service.api.auth import Authenticator
from ops_service.api.dependencies import problems, require
from ops_service.api.off_loop import Queries, json_response
from ops_service.api.request_limits import RequestLimits
from ops_service.api.routes import (
    access,
    alarms,
    incidents,
    leaks,
    monitoring,
    plans,
    reports,
    shifts,
    site,
    stream,
    trends,
    twin,
    what_ifs,
)
from ops_service.api.routes.orders import approvals, commands, prices, supply, tasks
from ops_service.api.views.price_uploads import PricesOrder
from ops_service.live.interface.service_interface import ServiceInterface
from ops_service.live.refusals import Busy, NotFound, OrderConflict, OrderError
from ops_service.live.service import Service
from ops_service.live.workers.pools import WorkerError
from ops_service.live.workers.request_worker import RequestWorker

PREFIX = "/api/v1"
DASHBOARD = Path(__file__).parents[1] / "dashboard"
description = APIRouter()


def make_app(service: Service, demo: APIRouter | None = None, is_remote: bool = False) -> FastAPI:
    app, keys = _with_routes(demo), service.site.keys.api
    app.state.service, app.state.is_demo = ServiceInterface(service), demo is not None
    app.state.authenticator = Authenticator(service.folder, service.journal, keys.session_hours)
    app.state.queries, app.state.description = RequestWorker(service.store), None
    # FastAPI prepares each route when it is first tried, and all of them at once delay a tick.
    for route in app.routes:
        route.matches({"type": "http", "method": "GET", "path": f"{PREFIX}/none", "headers": []})
    app.mount("/", StaticFiles(directory=DASHBOARD, html=True))
    app.add_middleware(
        RequestLimits,
        hosts=[keys.host, *keys.hosts],
        is_remote=is_remote,
        upload_paths=[PREFIX + path for path in prices.UPLOAD_PATHS],
        tile_origin=service.site.keys.map.origin,
    )

    @app.exception_handler(WorkerError)
    async def give_up(_: Request, error: WorkerError) -> JSONResponse:
        return JSONResponse({"detail": f"the request was given up with nothing done: {error}"}, 503)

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


def _with_routes(demo: APIRouter | None) -> FastAPI:
    app = FastAPI(
        title="waterops",
        version=version("waterops"),
        openapi_url=None,  # it is served as a route, to those with a role
        generate_unique_id_function=lambda route: route.name,
    )
    parts = (
        site, trends, plans, approvals, commands, prices, supply, incidents, reports,
        alarms, leaks, tasks, what_ifs, twin, shifts, stream, monitoring,
    )  # fmt: skip
    usual = [*(part.router for part in parts), description, *filter(None, [demo])]
    refusals = problems(400, 401, 403, 503)
    for router in usual:
        app.include_router(
            router,
            prefix=PREFIX,
            dependencies=[Depends(require("viewer"))],
            responses=refusals,
        )
    strictest = Depends(require("administrator"))
    app.include_router(
        access.administration, prefix=PREFIX, dependencies=[strictest], responses=refusals
    )
    for router in (access.public, monitoring.public):
        app.include_router(router, prefix=PREFIX, responses=problems(400))
    return app


@description.get("/openapi.json", response_model=dict[str, Any], responses=problems(429))
async def describe_api(request: Request, queries: Queries) -> Response:
    state = request.app.state
    if state.description is None:
        # The demo's routes cannot be sent to a worker, and its clock waits for the service.
        state.description = await (
            asyncio.to_thread(_description_json, request.app)
            if state.is_demo
            else queries.run(_description_json)
        )
    return json_response(state.description)


def _description_json(app: FastAPI | None = None) -> bytes:
    document = (app or _with_routes(None)).openapi()
    # FastAPI lists only the bodies that it parses itself.
    order = PricesOrder.model_json_schema(ref_template="#/components/schemas/{model}")
    del order["$defs"]
    document["components"]["schemas"]["PricesOrder"] = order
    return to_json(document)


def _encodable(part: str | int) -> str | int:
    return part.encode(errors="replace").decode() if isinstance(part, str) else part
