"""Routes for a shortage, and for the work of crews."""

from __future__ import annotations

from typing import Annotated, Self

from fastapi import APIRouter, Response
from pydantic import Field, model_validator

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
from ops_service.live.refusals import NotFound
from ops_service.live.sensing.supply import Account, Availability
from ops_service.planning.figures import RotationFigures
from ops_service.planning.value import Value
from ops_service.reports.crew_sheet import crew_sheet
from ops_service.reports.timetable import timetable_csv, timetable_ical
from ops_service.site.problems.valves import valve
from ops_service.store.records import CrewTask, PlanRecord
from ops_service.store.store import LAST_ID

router = APIRouter()


class SupplyOrder(Order):
    share: (
        Annotated[float, Field(ge=0, le=1, description="Of demand; 1 ends a shortage")] | None
    ) = None
    m3_per_day: Annotated[float, Field(ge=0, le=1e9)] | None = None

    @model_validator(mode="after")
    def _one_amount(self) -> Self:
        if (self.share is None) == (self.m3_per_day is None):
            raise ValueError("give share or m3_per_day, and not both")
        return self


class Confirmation(Order):
    value: Annotated[float, Field(ge=0, description="If not the setting asked for")] | None = None


class SupplyView(Value):
    availability: Availability
    account: Account
    plan_id: int | None
    rotation: RotationFigures | None
    """Of the plan in force."""


@router.get("/supply")
async def get_supply(service: Running) -> SupplyView:
    supply, record = service.live_state.supply, service.ordered.plan
    return SupplyView(
        availability=supply.availability,
        account=supply.account,
        plan_id=record.id if record else None,
        rotation=record.plan.rotation if record else None,
    )


@router.put("/supply", responses=problems(409))
async def set_supply(service: Running, sign: Sign, order: SupplyOrder) -> SupplyView:
    """Says how much water there is, and plans again."""
    service.live_state.supply.set(order.share, order.m3_per_day, sign(order.by), order.why)
    service.cycle.request("the water available")
    return await get_supply(service)


@router.get("/supply/timetable.csv", response_class=Response, responses=text_of("text/csv"))
async def get_timetable(service: Running) -> Response:
    record, rotation = _rotation(service)
    text = timetable_csv(rotation, service.site, record.start, record.plan.horizon_s)
    return Response(text, media_type="text/csv")


@router.get("/supply/timetable.ics", response_class=Response, responses=text_of("text/calendar"))
async def get_calendar(service: Running) -> Response:
    record, rotation = _rotation(service)
    return Response(
        timetable_ical(rotation, service.site, record.start), media_type="text/calendar"
    )


@router.get("/tasks")
async def list_tasks(
    service: Running, closed_too: bool = False, limit: PageSize = 100, before: Before = LAST_ID
) -> list[CrewTask]:
    """The open tasks, oldest first; with `closed_too`, a page of all, newest first."""
    return (
        service.store.tasks.latest(limit, before) if closed_too else [*service.crews.open.values()]
    )


@router.get("/tasks/sheet", response_class=Response, responses=text_of("text/html"))
async def get_crew_sheet(service: Running) -> Response:
    """The proposed settings of hand-operated valves, to print."""
    site = service.site
    settings = [
        own.setting(0, own.position(task.value))
        for task in service.crews.open.values()
        if task.source == "pressure" and task.target in site.network.links and task.value
        for own in [valve(site, task.target)]
    ]
    return printable(crew_sheet(site, settings, None))


@router.post("/tasks/{task_id}/confirmation", responses=problems(400, 404, 409))
async def confirm_task(
    service: Running, sign: Sign, task_id: Number, order: Confirmation
) -> CrewTask:
    """Says that it has been done. From now on the twin counts it."""
    return service.crews.close(task_id, sign(order.by), order.why, done=True, value=order.value)


@router.post("/tasks/{task_id}/cancellation", responses=problems(404, 409))
async def cancel_task(service: Running, sign: Sign, task_id: Number, order: Order) -> CrewTask:
    return service.crews.close(task_id, sign(order.by), order.why, done=False)


def _rotation(service: Running) -> tuple[PlanRecord, RotationFigures]:
    record = service.ordered.plan
    if record is None or record.plan.rotation is None:
        raise NotFound("the plan in force has no rotation")
    return record, record.plan.rotation
