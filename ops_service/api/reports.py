"""Routes for printable reports."""

from __future__ import annotations

from fastapi import APIRouter, Response

from ops_service.api.common import (
    Number,
    Running,
    printable,
    text_of,
)
from ops_service.reports.incident_report import incident_report

router = APIRouter()


@router.get(
    "/incidents/{incident_id}/report", response_class=Response, responses=text_of("text/html")
)
async def get_incident_report(service: Running, incident_id: Number) -> Response:
    incident, tasks = (
        service.desk.register.get(incident_id),
        service.store.tasks.where("incident_id", incident_id),
    )
    return printable(incident_report(incident, tasks, service.site))
