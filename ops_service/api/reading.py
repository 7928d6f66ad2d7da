"""Routes that show the network, its history and what the service has done."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from datetime import datetime, timedelta
from typing import Annotated

import numpy as np
from fastapi import APIRouter, HTTPException, Path, Query
from fastapi.responses import StreamingResponse

from ops_service.api.common import Before, Moment, PageSize, Running, problems
from ops_service.api.state import State, current_state
from ops_service.live.events import MAX_LISTENERS
from ops_service.planning.value import Value
from ops_service.store.records import AuditEntry, Command, Hold, PlanRecord, PointKind
from ops_service.store.store import LAST_ID
from simulator_twin.forecasting import INTERVAL_SPREADS
from simulator_twin.layout import layout
from simulator_twin.network import LinkKind, NodeKind

router = APIRouter()

MAX_POINTS = 50_000
KEEP_ALIVE_S = 10


class Node(Value):
    id: str
    kind: NodeKind
    x: float
    y: float
    elevation_m: float
    pressure_m: float | None
    """Estimated; `pressure_spread_m` is one standard deviation."""
    pressure_spread_m: float | None


class Link(Value):
    id: str
    kind: LinkKind
    start: str
    end: str
    flow_lps: float | None
    """Estimated."""


class NetworkView(Value):
    nodes: list[Node]
    links: list[Link]


class SeriesName(Value):
    kind: PointKind
    name: str


class HistoryPoint(Value):
    at: datetime
    value: float | None
    spread: float | None
    quality: str | None


class HistoryView(SeriesName):
    points: list[HistoryPoint]
    more: bool
    """Whether the limit cut it short; ask again from the last time."""


class PlanSummary(Value):
    id: int
    start: datetime
    reason: str
    seconds: float
    cost: float
    shortfalls: int


class ZoneForecast(Value):
    zone: str
    times: list[datetime]
    demand_lps: list[float]
    low_lps: list[float]
    """The 90% interval."""
    high_lps: list[float]


@router.get("/state")
async def get_state(service: Running) -> State:
    return current_state(service)


@router.get("/network")
async def get_network(service: Running) -> NetworkView:
    network, estimate = service.site.network, service.situation.estimate
    places, names = await asyncio.to_thread(layout, network), network.node_ids
    nodes = [
        Node(
            id=name,
            kind=network.node_kinds[k],
            x=places[k, 0],
            y=places[k, 1],
            elevation_m=network.elevations_m[k],
            pressure_m=estimate.pressures_m[k] if estimate else None,
            pressure_spread_m=estimate.pressure_spreads_m[k] if estimate else None,
        )
        for k, name in enumerate(names)
    ]
    links = [
        Link(
            id=network.link_ids[k],
            kind=network.link_kinds[k],
            start=names[a],
            end=names[b],
            flow_lps=estimate.flows_lps[k] if estimate else None,
        )
        for k, (a, b) in enumerate(network.link_ends)
    ]
    return NetworkView(nodes=nodes, links=links)


@router.get("/forecast")
async def get_forecast(
    service: Running, hours: Annotated[int, Query(ge=1, le=72)] = 24
) -> list[ZoneForecast]:
    """Each zone's demand by the hour, from the present one on. Empty until there are readings."""
    if service.situation.estimate is None:
        return []
    async with service.situation.turn:
        twin = service.situation.twin
        scales, spreads = await asyncio.to_thread(twin.demands_ahead, hours)
        times, patterns = twin.patterns_ahead(hours)
    expected, margin = scales * patterns, INTERVAL_SPREADS * spreads * patterns
    return [
        ZoneForecast(
            zone=zone,
            times=times,
            demand_lps=expected[:, z].tolist(),
            low_lps=np.maximum(expected - margin, 0)[:, z].tolist(),
            high_lps=(expected + margin)[:, z].tolist(),
        )
        for z, zone in enumerate(service.site.model.zones)
    ]


@router.get("/series")
async def list_series(service: Running) -> list[SeriesName]:
    return [SeriesName(kind=kind, name=name) for kind, name in service.store.series()]


@router.get("/history", responses=problems(404))
async def get_history(
    service: Running,
    name: str,
    kind: PointKind = "reading",
    start: Moment | None = None,
    end: Moment | None = None,
    limit: Annotated[int, Query(ge=1, le=MAX_POINTS)] = 10_000,
) -> HistoryView:
    """One series, oldest first; by default its last 24 hours."""
    if (kind, name) not in service.store.series():
        raise HTTPException(404, f"there is no {kind} series {name!r}; /series lists them")
    last = service.site.in_utc(end) if end else service.clock()
    first = service.site.in_utc(start) if start else last - timedelta(days=1)
    rows = service.store.points(kind, name, first, last, limit + 1)
    points = [
        HistoryPoint(at=p.at, value=p.value, spread=p.spread, quality=p.quality)
        for p in rows[:limit]
    ]
    return HistoryView(kind=kind, name=name, points=points, more=len(rows) > limit)


@router.get("/plans")
async def list_plans(
    service: Running, limit: Annotated[int, Query(ge=1, le=200)] = 24, before: Before = LAST_ID
) -> list[PlanSummary]:
    return [
        PlanSummary(
            id=r.id,
            start=r.start,
            reason=r.reason,
            seconds=r.seconds,
            cost=r.plan.cost,
            shortfalls=len(r.plan.shortfalls),
        )
        for r in service.store.plans.latest(limit, before)
    ]


@router.get("/plans/latest", responses=problems(404))
async def get_latest_plan(service: Running) -> PlanRecord:
    if service.cycle.latest is None:
        raise HTTPException(404, "no plan has been made yet")
    return service.cycle.latest


@router.get("/plans/{plan_id}", responses=problems(404))
async def get_plan(service: Running, plan_id: Annotated[int, Path(ge=1, lt=LAST_ID)]) -> PlanRecord:
    if record := service.store.plans.get(plan_id):
        return record
    raise HTTPException(404, f"there is no plan {plan_id}")


@router.get("/commands")
async def list_commands(
    service: Running, limit: PageSize = 100, before: Before = LAST_ID
) -> list[Command]:
    return service.store.commands.latest(limit, before)


@router.get("/holds")
async def list_holds(service: Running) -> list[Hold]:
    return list(service.orders.holds)


@router.get("/audit")
async def list_audit(
    service: Running, limit: PageSize = 100, before: Before = LAST_ID
) -> list[AuditEntry]:
    return service.store.audit.latest(limit, before)


@router.get(
    "/events",
    response_class=StreamingResponse,
    responses={
        200: {"content": {"text/event-stream": {"schema": {"type": "string"}}}},
        **problems(503),
    },
)
async def stream_events(service: Running) -> StreamingResponse:
    """Server-sent events named state, plan, command and audit, each with that route's JSON."""
    if len(service.journal.events.listeners) >= MAX_LISTENERS:
        raise HTTPException(503, f"{MAX_LISTENERS} streams are open, which is the limit")

    async def stream() -> AsyncIterator[str]:
        with service.journal.events.listen() as listener:
            yield f"retry: 1000\nevent: state\ndata: {current_state(service).model_dump_json()}\n\n"
            while True:
                try:
                    event = await asyncio.wait_for(listener.get(), KEEP_ALIVE_S)
                except TimeoutError:
                    yield ": still here\n\n"
                    continue
                if event is None:
                    return
                yield f"event: {event[0]}\ndata: {event[1]}\n\n"

    return StreamingResponse(
        stream(), media_type="text/event-stream", headers={"Cache-Control": "no-store"}
    )
