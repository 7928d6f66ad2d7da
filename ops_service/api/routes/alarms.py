"""Routes for alarms."""

from __future__ import annotations

from typing import Annotated

from fastapi import APIRouter
from pydantic import Field

from ops_service.api.dependencies import (
    Before,
    Number,
    Order,
    PageSize,
    Running,
    Sign,
    problems,
)
from ops_service.store.incident_records import Alarm
from ops_service.store.store import LAST_ID

router = APIRouter()


class ShelveOrder(Order):
    minutes: Annotated[float, Field(ge=0, le=1440, description="0 takes it off the shelf")]


@router.get("/alarms")
async def list_alarms(
    service: Running, history: bool = False, limit: PageSize = 100, before: Before = LAST_ID
) -> list[Alarm]:
    """The current ones, the most pressing first; with `history`, a page of all, newest first."""
    return service.records.alarms(limit, before) if history else service.status.alarms()


@router.post("/alarms/{alarm_id}/acknowledgement", responses=problems(404, 409))
async def acknowledge_alarm(service: Running, sign: Sign, alarm_id: Number, order: Order) -> Alarm:
    return service.orders.acknowledge_alarm(alarm_id, sign(order.by), order.why)


@router.put("/alarms/{alarm_id}/shelf", responses=problems(404, 409))
async def shelve_alarm(service: Running, sign: Sign, alarm_id: Number, order: ShelveOrder) -> Alarm:
    return service.orders.shelve_alarm(alarm_id, order.minutes, sign(order.by), order.why)
