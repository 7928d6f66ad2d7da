"""Routes for the work of crews."""

from __future__ import annotations

from typing import Annotated

from fastapi import APIRouter, Response
from pydantic import Field

from ops_service.api.dependencies import (
    Before,
    Number,
    Order,
    PageSize,
    Running,
    Sign,
    printable,
    problems,
    text_of,
)
from ops_service.reports.crew_sheet import crew_sheet
from ops_service.reports.display_units import Units
from ops_service.site.problems.valves import valve
from ops_service.store.records import CrewTask
from ops_service.store.store import LAST_ID

router = APIRouter()


class Confirmation(Order):
    value: Annotated[float, Field(ge=0, description="If not the setting asked for")] | None = None


@router.get("/tasks")
async def list_tasks(
    service: Running, closed_too: bool = False, limit: PageSize = 100, before: Before = LAST_ID
) -> list[CrewTask]:
    """The open tasks, oldest first; with `closed_too`, a page of all, newest first."""
    return service.records.tasks(limit, before) if closed_too else service.status.tasks()


@router.get("/tasks/sheet", response_class=Response, responses=text_of("text/html"))
async def get_crew_sheet(service: Running, units: Units = "metric") -> Response:
    """The proposed settings of hand-operated valves, to print."""
    site = service.site
    settings = [
        own.setting(0, own.position(task.value))
        for task in service.status.tasks()
        if task.source == "pressure" and task.target in site.network.links and task.value
        for own in [valve(site, task.target)]
    ]
    return printable(crew_sheet(site, settings, None, units))


@router.post("/tasks/{task_id}/confirmation", responses=problems(400, 404, 409))
async def confirm_task(
    service: Running, sign: Sign, task_id: Number, order: Confirmation
) -> CrewTask:
    """Says that it has been done. From now on the twin counts it."""
    return service.orders.confirm_task(task_id, order.value, sign(order.by), order.why)


@router.post("/tasks/{task_id}/cancellation", responses=problems(404, 409))
async def cancel_task(service: Running, sign: Sign, task_id: Number, order: Order) -> CrewTask:
    return service.orders.cancel_task(task_id, sign(order.by), order.why)
