"""Routes for the logbook, and for handing over a shift."""

from __future__ import annotations

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Response
from pydantic import StringConstraints

from ops_service.api.dependencies import (
    Before,
    Moment,
    Number,
    Order,
    PageSize,
    Person,
    Running,
    Sign,
    printable,
    problems,
    text_of,
)
from ops_service.api.off_loop import Queries
from ops_service.live.interface.service_interface import ServiceInterface
from ops_service.live.refusals import NotFound, OrderError
from ops_service.live.workers.request_worker import RequestWorker
from ops_service.reports.display_units import Units
from ops_service.reports.shift.present import Present
from ops_service.reports.shift.summary import LONGEST_SHIFT, shift_summary, summary_page
from ops_service.store.shift_records import LogbookEntry, ShiftSummary
from ops_service.store.store import LAST_ID

router = APIRouter()
MOST_LETTERS = 4000


class LogbookOrder(Order):
    text: Annotated[
        str, StringConstraints(strip_whitespace=True, min_length=1, max_length=MOST_LETTERS)
    ]


class HandoverOrder(Order):
    to: Person
    text: Annotated[str, StringConstraints(strip_whitespace=True, max_length=MOST_LETTERS)] = ""


@router.get("/logbook")
async def list_logbook(
    service: Running, limit: PageSize = 100, before: Before = LAST_ID
) -> list[LogbookEntry]:
    return service.records.logbook(limit, before)


@router.post("/logbook", status_code=201)
async def write_in_logbook(service: Running, sign: Sign, order: LogbookOrder) -> LogbookEntry:
    """An entry is never changed or removed."""
    entry = LogbookEntry(at=service.clock(), by=sign(order.by), text=order.text)
    return service.orders.write_in_logbook(entry)


@router.get("/shift", responses=problems(429))
async def get_shift(
    service: Running, queries: Queries, since: Moment | None = None
) -> ShiftSummary:
    """By default since the last handover or, with none in a week, of the last 12 hours."""
    return await _summary(service, queries, since)


@router.get(
    "/shift/report", response_class=Response, responses=text_of("text/html") | problems(429)
)
async def get_shift_report(
    service: Running, queries: Queries, since: Moment | None = None, units: Units = "metric"
) -> Response:
    return printable(summary_page(await _summary(service, queries, since), service.site, units))


@router.post("/handovers", status_code=201, responses=problems(429))
async def hand_over(
    service: Running, queries: Queries, sign: Sign, order: HandoverOrder
) -> LogbookEntry:
    """Ends the shift, and keeps its summary as it stands."""
    by, summary = sign(order.by), await _summary(service, queries, None)
    entry = LogbookEntry(
        at=summary.until, by=by, kind="handover", to=order.to, text=order.text, summary=summary
    )
    return service.orders.write_in_logbook(entry)


@router.get("/handovers/{entry_id}/report", response_class=Response, responses=text_of("text/html"))
async def get_handover_report(
    service: Running, entry_id: Number, units: Units = "metric"
) -> Response:
    entry = service.records.logbook_entry(entry_id)
    if entry is None or entry.summary is None:
        raise NotFound(f"the logbook has no handover {entry_id}")
    return printable(summary_page(entry.summary, service.site, units, entry))


async def _summary(
    service: ServiceInterface, queries: RequestWorker, since: datetime | None
) -> ShiftSummary:
    site, status = service.site, service.status
    timetables = status.timetables() if site.keys.rotation else None
    present = Present(status.state(), status.plan_in_force(), timetables, site.zone)
    since, now = since and site.in_utc(since), present.state.at
    if since and not now - LONGEST_SHIFT <= since <= now:
        raise OrderError(f"`since` must be within the last {LONGEST_SHIFT.days} days")
    return await queries.read(shift_summary, present, since)
