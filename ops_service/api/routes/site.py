"""Routes that show the site, its network, its present state and the audit log."""

from __future__ import annotations

from datetime import datetime
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response

from ops_service.api.dependencies import Before, PageSize, Running, problems
from ops_service.api.off_loop import Queries, for_the_worker, json_response
from ops_service.api.views.areas import Areas, areas_json
from ops_service.api.views.network import NetworkView, network_json
from ops_service.live.interface.state import State, TagState
from ops_service.planning.value import Value
from ops_service.site.schema.service import MapKeys, TagMeasure
from ops_service.store.records import AuditEntry
from ops_service.store.store import LAST_ID

router = APIRouter()


class TagView(Value):
    name: str
    measure: TagMeasure
    element: str | None
    unit: str
    connector: str | None


class SiteView(Value):
    """What does not change while the service runs."""

    name: str
    timezone: str
    units: Literal["metric", "us"]
    """For display. The API itself is always metric."""
    currency: str
    is_demo: bool
    min_pressure_m: float
    lowest_min_pressure_m: float
    """Under `min_pressure_m` where some consumers have a limit of their own."""
    max_pressure_m: float | None
    max_data_age_seconds: float
    zones: dict[str, list[str]]
    supply_zones: dict[str, list[str]]
    priority: list[str]
    stations: list[str]
    """The nodes at which the water quality is watched."""
    speed_ranges: dict[str, tuple[float, float]]
    tags: list[TagView]
    background: MapKeys | None = None
    approval_minutes: float = 120.0
    max_plan_age_minutes: float = 150.0
    """An approval ends after the first, or when its plan is as old as the second."""


class ZoneForecast(Value):
    zone: str
    times: list[datetime]
    demand_lps: list[float]
    low_lps: list[float]
    """The 90% interval."""
    high_lps: list[float]


@router.get("/state")
async def get_state(service: Running) -> State:
    return service.status.state()


@router.get("/tags")
async def list_tags(
    service: Running,
    limit: PageSize = 1000,
    skip: Annotated[int, Query(ge=0, le=10**6)] = 0,
    containing: str = "",
) -> list[TagState]:
    return service.status.tags(containing, skip, limit)


@router.get("/site")
async def get_site(service: Running, request: Request) -> SiteView:
    site, keys = service.site, service.site.keys
    return SiteView(
        name=site.name,
        timezone=keys.timezone,
        units=keys.api.units
        or ("us" if site.network.file_in_feet and not request.app.state.is_demo else "metric"),
        currency=keys.tariff.currency,
        is_demo=request.app.state.is_demo,
        min_pressure_m=keys.limits.min_pressure_m,
        lowest_min_pressure_m=min(site.limits.min_pressures_m, default=keys.limits.min_pressure_m),
        max_pressure_m=keys.limits.max_pressure_m,
        max_data_age_seconds=keys.dispatch.max_data_age_seconds,
        zones={zone: list(nodes) for zone, nodes in site.model.zones.items()},
        supply_zones={
            name: zone.nodes
            for name, zone in (keys.rotation.zones if keys.rotation else {}).items()
        },
        priority=keys.priority_consumers,
        background=keys.map if keys.map.tiles else None,
        approval_minutes=keys.dispatch.approval_minutes,
        max_plan_age_minutes=keys.dispatch.max_plan_age_minutes,
        stations=service.status.quality_stations(),
        speed_ranges={
            pump: (rules.slowest, rules.fastest) for pump, rules in site.pump_rules.items()
        },
        tags=[
            TagView(
                name=t.name,
                measure=t.measure,
                element=t.keys.element,
                unit=t.unit,
                connector=t.keys.connector,
            )
            for t in site.tags.values()
            if not t.is_written
        ],
    )


@router.get("/network", response_model=NetworkView, responses=problems(429))
async def get_network(service: Running, queries: Queries) -> Response:
    site, estimate = service.site, service.status.estimate()
    least, system = site.limits.min_pressures_m, site.keys.map.tiles and site.keys.coordinate_system
    return json_response(await queries.run(network_json, site.network, least, estimate, system))


@router.get("/areas", response_model=Areas, responses=problems(429))
async def get_areas(service: Running, queries: Queries) -> Response:
    """The zones, sources and pumping stations, and how they connect."""
    return json_response(await queries.run(areas_json, for_the_worker(service.site)))


@router.get("/forecast")
async def get_forecast(
    service: Running, hours: Annotated[int, Query(ge=1, le=72)] = 24
) -> list[ZoneForecast]:
    """Each zone's demand by the hour, from the present one on. Empty until there are readings."""
    if (forecast := await service.status.demand_forecast(hours)) is None:
        return []
    expected, margin = forecast.expected_lps, forecast.margin_lps
    return [
        ZoneForecast(
            zone=zone,
            times=forecast.times,
            demand_lps=expected[:, z].tolist(),
            low_lps=np.maximum(expected[:, z] - margin[:, z], 0).tolist(),
            high_lps=(expected[:, z] + margin[:, z]).tolist(),
        )
        for z, zone in enumerate(service.site.model.zones)
    ]


@router.get("/audit")
async def list_audit(
    service: Running, limit: PageSize = 100, before: Before = LAST_ID
) -> list[AuditEntry]:
    return service.records.audit(limit, before)
