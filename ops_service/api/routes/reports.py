"""Routes for reports: the ledger of savings, and an incident's record."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response

from ops_service.api.dependencies import Moment, Number, Running, printable, problems, text_of
from ops_service.api.off_loop import Queries, for_the_worker, json_response
from ops_service.api.views.savings import savings_as
from ops_service.live.refusals import NotFound, OrderError
from ops_service.reports.incident_report import incident_report
from ops_service.savings.totals import Period, Savings
from ops_service.site.site import Site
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
async def get_incident_report(service: Running, queries: Queries, incident_id: Number) -> Response:
    return printable(await queries.read(_report, incident_id, for_the_worker(service.site)))


def _report(store: Store, incident_id: int, site: Site) -> str:
    if (incident := store.incidents.get(incident_id)) is None:
        raise NotFound(f"there is no incident {incident_id}")
    leak = store.leaks.get(incident.leak_id) if incident.leak_id else None
    return incident_report(incident, store.tasks.where("incident_id", incident_id), site, leak)
