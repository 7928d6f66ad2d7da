"""Routes for printable reports."""

from __future__ import annotations

from dataclasses import replace

from fastapi import APIRouter, Response

from ops_service.api.dependencies import Number, Running, printable, problems, text_of
from ops_service.api.off_loop import Queries
from ops_service.live.refusals import NotFound
from ops_service.reports.incident_report import incident_report
from ops_service.site.site import Site
from ops_service.store.store import Store

router = APIRouter()


@router.get(
    "/incidents/{incident_id}/report",
    response_class=Response,
    responses=text_of("text/html") | problems(429),
)
async def get_incident_report(service: Running, queries: Queries, incident_id: Number) -> Response:
    # The report shows neither tags nor prices, and both can be slow to copy to the worker.
    keys = service.site.keys.model_copy(update={"tags": {}})
    site = replace(service.site, keys=keys, price_series=())
    return printable(await queries.read(_report, incident_id, site))


def _report(store: Store, incident_id: int, site: Site) -> str:
    if (incident := store.incidents.get(incident_id)) is None:
        raise NotFound(f"there is no incident {incident_id}")
    return incident_report(incident, store.tasks.where("incident_id", incident_id), site)
