"""Routes for alarms."""

from __future__ import annotations

from datetime import timedelta
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from ops_service.api.dependencies import (
    Before,
    Number,
    Order,
    PageSize,
    Running,
    Sign,
    caller_of,
    problems,
)
from ops_service.api.off_loop import Queries, json_response
from ops_service.api.views.alarm_search import AlarmFilter, search_alarms
from ops_service.api.views.alarm_statistics import AlarmStatistics, statistics_json
from ops_service.planning.incident_terms import Priority
from ops_service.store.incident_records import Alarm
from ops_service.store.store import LAST_ID

router = APIRouter()


class ShelveOrder(Order):
    minutes: Annotated[float, Field(ge=0, le=1440, description="0 takes it off the shelf")]


@router.get("/alarms", responses=problems(429))
async def list_alarms(
    service: Running,
    queries: Queries,
    history: bool = False,
    limit: PageSize = 100,
    before: Before = LAST_ID,
    containing: Annotated[str, Query(max_length=200, description="Words, in any case")] = "",
    priority: Priority | None = None,
) -> list[Alarm]:
    """The current ones, the most pressing first; with `history`, a page of all, newest first."""
    wanted = AlarmFilter(containing, priority)
    if not history:
        return list(filter(wanted.admits, service.status.alarms()))
    if containing or priority:
        return await queries.read(search_alarms, wanted, limit, before)
    return service.records.alarms(limit, before)


@router.get("/alarms/statistics", response_model=AlarmStatistics, responses=problems(429))
async def get_alarm_statistics(
    service: Running, queries: Queries, hours: Annotated[float, Query(ge=1, le=744)] = 24
) -> Response:
    """The alarm rate and the worst offenders of the last so many hours."""
    now, priorities = service.clock(), service.status.alarm_priorities()
    start = now - timedelta(hours=hours)
    return json_response(await queries.read(statistics_json, start, now, priorities))


@router.post("/alarms/{alarm_id}/acknowledgement", responses=problems(404, 409))
async def acknowledge_alarm(service: Running, sign: Sign, alarm_id: Number, order: Order) -> Alarm:
    return service.orders.acknowledge_alarm(alarm_id, sign(order.by), order.why)


@router.put("/alarms/{alarm_id}/shelf", responses=problems(404, 409))
async def shelve_alarm(
    service: Running, request: Request, sign: Sign, alarm_id: Number, order: ShelveOrder
) -> Alarm:
    """A person must give `why` to shelve an urgent one. A program need not, as it never had to."""
    caller = caller_of(request)
    # Where nobody signs in, only its Origin header tells a browser from a program.
    is_person = bool(caller and caller.is_person and (caller.name or "origin" in request.headers))
    by = sign(order.by)
    return service.orders.shelve_alarm(alarm_id, order.minutes, by, order.why, is_person)
