"""Routes for a shortage: the water available, and the timetable of supply."""

from __future__ import annotations

from typing import Annotated, Self

from fastapi import APIRouter, Response
from pydantic import Field, model_validator

from ops_service.api.dependencies import (
    Order,
    Running,
    Sign,
    problems,
    text_of,
)
from ops_service.live.refusals import NotFound
from ops_service.live.sensing.supply import Account, Availability
from ops_service.planning.figures import RotationFigures
from ops_service.planning.value import Value
from ops_service.reports.timetable import timetable_csv, timetable_ical
from ops_service.store.records import PlanRecord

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


class SupplyView(Value):
    availability: Availability
    account: Account
    plan_id: int | None
    rotation: RotationFigures | None
    """Of the plan in force."""


@router.get("/supply")
async def get_supply(service: Running) -> SupplyView:
    (availability, account), record = service.status.supply(), service.status.plan_in_force()
    return SupplyView(
        availability=availability,
        account=account,
        plan_id=record.id if record else None,
        rotation=record.plan.rotation if record else None,
    )


@router.put("/supply", responses=problems(409))
async def set_supply(service: Running, sign: Sign, order: SupplyOrder) -> SupplyView:
    """Says how much water there is, and plans again."""
    service.orders.set_supply(order.share, order.m3_per_day, sign(order.by), order.why)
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


def _rotation(service: Running) -> tuple[PlanRecord, RotationFigures]:
    record = service.status.plan_in_force()
    if record is None or record.plan.rotation is None:
        raise NotFound("the plan in force has no rotation")
    return record, record.plan.rotation
