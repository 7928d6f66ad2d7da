"""Routes that simulate: what-ifs, the front, and the map through time."""

from __future__ import annotations

from datetime import datetime
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query
from pydantic import Field

from connectors.files.text import FileError
from ops_service.api.dependencies import Moment, Running, Strict, problems
from ops_service.api.off_loop import Queries, for_the_worker
from ops_service.live.refusals import NotFound, OrderConflict, OrderError
from ops_service.planning.plan import Front
from ops_service.planning.value import Value
from ops_service.planning.what_ifs.changes import Change, Comparison
from ops_service.planning.what_ifs.shutdown import Shutdown, ShutdownRequest
from ops_service.site.errors import SiteError, unknown
from ops_service.site.problems.shutdown import shutdown_request
from ops_service.site.problems.valve_list import site_valves
from ops_service.site.site import Site
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.indices import Index

router = APIRouter()
Id = Annotated[str, Field(max_length=100)]
Ids = Annotated[list[Id], Field(max_length=100)]
REFUSALS = problems(400, 404, 409, 429)


class Fire(Strict):
    node: Id
    flow_lps: Annotated[float, Field(gt=0, le=2000)] = 60
    hours: Annotated[float, Field(ge=0.1, le=24)] = 2


class WhatIf(Strict):
    """All of it begins now."""

    pumps_out: Ids = []
    links_closed: Ids = []
    fire: Fire | None = None
    demand_factor: Annotated[float, Field(ge=0.1, le=5)] = 1
    price_factor: Annotated[float, Field(ge=0.01, le=100)] = 1


class WhatIfView(Comparison):
    start: datetime


class ShutdownQuestion(Strict):
    pipe: Id
    stuck: Annotated[list[Annotated[str, Field(max_length=200)]], Field(max_length=100)] = []
    """Isolation valves that will not shut."""
    in_hours: Annotated[float, Field(ge=0, le=23)] = 0
    hours: Annotated[float, Field(ge=0.25, le=72)] = 24
    plan: bool = True


class ShutdownView(Shutdown):
    start: datetime


class FrontQuestion(Strict):
    index: Index = "combined"


class FrontView(Front):
    start: datetime


class MapView(Value):
    """Estimated or foreseen, never measured. The lists follow the order of /network."""

    at: datetime
    kind: Literal["past", "now", "forecast"]
    times: list[datetime]
    """Those that can be asked for."""
    pressures_m: list[float]
    flows_lps: list[float]
    ages_h: list[float] | None


class ElementTrend(Value):
    times: list[datetime]
    pressures_m: list[float] | None = None
    ages_h: list[float] | None = None
    flows_lps: list[float] | None = None


@router.post("/what-ifs", responses=REFUSALS)
async def run_what_if(service: Running, queries: Queries, question: WhatIf) -> WhatIfView:
    """Takes some seconds, and sends nothing to the field."""
    network, fire = service.site.network, question.fire
    closable = [
        n
        for n, kind in zip(network.link_ids, network.link_kinds, strict=True)
        if kind not in ("pump", "check_valve")
    ]
    junctions = [network.node_ids[k] for k in network.junctions]
    for kind, names, known in (
        ("pump", question.pumps_out, [pump.id for pump in network.pumps]),
        ("pipe or valve that can be shut", question.links_closed, closable),
        ("junction", [fire.node] if fire else [], junctions),
    ):
        if not set(names) <= set(known):  # the nearest name is slow to find among thousands
            raise OrderError(await queries.run(_first_unknown, kind, names, known))
    change = Change(
        tuple(question.pumps_out),
        tuple(question.links_closed),
        (fire.node, fire.flow_lps, round(3600 * fire.hours)) if fire else None,
        question.demand_factor,
        question.price_factor,
    )
    start, found = await service.what_ifs.what_if(change)
    return WhatIfView(start=start, **dict(found))


@router.post("/shutdowns", responses=REFUSALS)
async def study_shutdown(
    service: Running, queries: Queries, question: ShutdownQuestion
) -> ShutdownView:
    """What isolating a pipe would take and do. It sends nothing to the field."""
    asked = await queries.run(_shutdown_request, for_the_worker(service.site), question)
    start, found = await service.what_ifs.shutdown(asked, question.plan)
    return ShutdownView(start=start, **dict(found))


@router.post("/fronts", responses=REFUSALS)
async def trace_front(service: Running, question: FrontQuestion) -> FrontView:
    """Pump plans that trade cost against a reliability index, from now. Takes some seconds."""
    start, front = await service.what_ifs.front(question.index)
    return FrontView(start=start, **dict(front))


@router.get("/map", responses=REFUSALS)
async def get_map(service: Running, at: Moment | None = None, ages: bool = False) -> MapView:
    """The hour nearest to `at`. Without it, the present; `times` is then empty unless `ages`."""
    estimate = service.status.estimate()
    if estimate is None:
        raise OrderConflict("there are no readings yet")
    if at is None and not ages:
        pressures, flows = _short(estimate.pressures_m), _short(estimate.flows_lps)
        return MapView(
            at=estimate.at,
            kind="now",
            times=[],
            pressures_m=pressures,
            flows_lps=flows,
            ages_h=None,
        )
    frames, wanted = await service.what_ifs.frames(), service.site.in_utc(at) if at else estimate.at
    k = min(range(len(frames.times)), key=lambda k: abs(frames.times[k] - wanted))
    return MapView(
        at=frames.times[k] if at else estimate.at,
        kind="now" if at is None else "past" if frames.times[k] <= service.clock() else "forecast",
        times=frames.times,
        pressures_m=_short(frames.pressures_m[k] if at else estimate.pressures_m),
        flows_lps=_short(frames.flows_lps[k] if at else estimate.flows_lps),
        ages_h=_short(frames.ages_h[k]),
    )


@router.get("/map/trend", responses=REFUSALS)
async def get_element_trend(
    service: Running, of: Literal["node", "link"], element: Annotated[str, Query(max_length=100)]
) -> ElementTrend:
    """One element through the map's times."""
    places = service.site.network.nodes if of == "node" else service.site.network.links
    if element not in places:
        raise NotFound(f"the network has no {of} {element!r}")
    frames, k = await service.what_ifs.frames(), places[element]
    if of == "link":
        return ElementTrend(times=frames.times, flows_lps=_short(frames.flows_lps[:, k]))
    return ElementTrend(
        times=frames.times,
        pressures_m=_short(frames.pressures_m[:, k]),
        ages_h=_short(frames.ages_h[:, k]),
    )


def _shutdown_request(site: Site, question: ShutdownQuestion) -> ShutdownRequest:
    """The valve list is read each time, so that it can be mended while the service runs."""
    try:
        listed, from_s = site_valves(site), round(3600 * question.in_hours)
        return shutdown_request(site, listed, question.pipe, question.stuck, from_s, question.hours)
    except SiteError as error:
        raise OrderError(str(error)) from None
    except FileError as error:
        raise OrderConflict(str(error)) from None


def _first_unknown(kind: str, names: list[str], known: list[str]) -> str:
    return next(unknown((), kind, names, known))[1]


def _short(values: Floats) -> list[float]:
    return list(np.nan_to_num(values).clip(-1e6, 1e6).round(2).tolist())
