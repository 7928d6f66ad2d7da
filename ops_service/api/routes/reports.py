"""Routes for reports: the ledger of savings, and an incident's record."""

from __future__ import annotations

import json
from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response

from ops_service.api.dependencies import Moment, Number, Running, printable, problems, text_of
from ops_service.api.off_loop import Queries, for_the_worker, json_response
from ops_service.api.views.savings import savings_as
from ops_service.live.refusals import NotFound, OrderConflict, OrderError
from ops_service.reports.display_units import Units
from ops_service.reports.incidents.report import incident_report
from ops_service.savings.totals import Period, Savings
from ops_service.site.site import Site
from ops_service.store.incident_records import Incident
from ops_service.store.store import Store

router = APIRouter()
FIRST, LAST = datetime(1970, 1, 2, tzinfo=UTC), datetime(2300, 1, 1, tzinfo=UTC)


async def _asked(
    service: Running,
    start: Annotated[Moment | None, Query(alias="from")] = None,
    end: Annotated[Moment | None, Query(alias="to", description="Not included")] = None,
    by: Period = "day",
) -> tuple[Site, datetime, datetime, Period]:
    site = service.site
    first, last = site.in_utc(start or FIRST), site.in_utc(end or LAST)
    if last <= first:
        raise OrderError("`to` must be later than `from`; for one day, give the next day as `to`")
    return for_the_worker(site), first, last, by


Asked = Annotated[tuple[Site, datetime, datetime, Period], Depends(_asked)]


@router.get("/savings", response_model=Savings, responses=problems(429))
async def get_savings(queries: Queries, asked: Asked) -> Response:
    """What was paid, against the own rules on the same demands. By default, of the whole record."""
    return json_response(await queries.read(savings_as, "json", *asked))


@router.get("/savings.csv", response_class=Response, responses=text_of("text/csv") | problems(429))
async def export_savings(queries: Queries, asked: Asked) -> Response:
    return Response(
        await queries.read(savings_as, "csv", *asked),
        media_type="text/csv",
        headers={"Content-Disposition": 'attachment; filename="savings.csv"'},
    )


@router.get(
    "/savings/report", response_class=Response, responses=text_of("text/html") | problems(429)
)
async def get_savings_report(queries: Queries, asked: Asked) -> Response:
    return printable((await queries.read(savings_as, "html", *asked)).decode())


@router.get(
    "/incidents/{incident_id}/report",
    response_class=Response,
    responses=text_of("text/html") | problems(429),
)
async def get_incident_report(
    service: Running, queries: Queries, incident_id: Number, units: Units = "metric"
) -> Response:
    return printable(await queries.read(_report, incident_id, for_the_worker(service.site), units))


def _report(store: Store, incident_id: int, site: Site, units: Units) -> str:
    incident = _incident(store, incident_id)
    leak = store.leaks.get(incident.leak_id) if incident.leak_id else None
    return incident_report(
        incident, store.tasks.where("incident_id", incident_id), site, leak, units
    )


@router.get(
    "/incidents/{incident_id}/do-not-drink.geojson",
    response_class=Response,
    responses=text_of("application/geo+json") | problems(404, 409, 429),
)
async def export_notice_area(service: Running, queries: Queries, incident_id: Number) -> Response:
    """The area's outline, and a point for each consumer in it."""
    body = await queries.read(_notice_area, incident_id, for_the_worker(service.site))
    name = f"incident-{incident_id}-do-not-drink.geojson"
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(body, media_type="application/geo+json", headers=headers)


def _notice_area(store: Store, incident_id: int, site: Site) -> str:
    from ops_service.reports.incidents.notice_geojson import notice_geojson

    incident = _incident(store, incident_id)
    if incident.assessment is None or incident.assessment.notice is None:
        raise OrderConflict(f"incident {incident_id} has no do-not-drink area")
    return json.dumps(notice_geojson(incident, incident.assessment.notice, site))


def _incident(store: Store, incident_id: int) -> Incident:
    if (incident := store.incidents.get(incident_id)) is None:
        raise NotFound(f"there is no incident {incident_id}")
    return incident
