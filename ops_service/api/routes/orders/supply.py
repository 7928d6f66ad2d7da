"""Routes for a shortage: the water available, and the timetable of supply."""

from __future__ import annotations

from datetime import timedelta
from typing import Annotated, Self

from fastapi import APIRouter, Query, Response
from pydantic import Field, model_validator

from ops_service.api.dependencies import (
    Order,
    Running,
    Sign,
    printable,
    problems,
    text_of,
)
from ops_service.live.interface.state import TimetablesState
from ops_service.live.publications import Edition, Publication
from ops_service.live.refusals import NotFound
from ops_service.live.sensing.supply import Account, Availability
from ops_service.planning.figures import RotationFigures
from ops_service.planning.supply_timetable import DatedOutage
from ops_service.reports.timetable import timetable_csv, timetable_ical, timetable_page

router = APIRouter()

EXPORTED = timedelta(days=7)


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


class PublishOrder(Order):
    number: Annotated[int | None, Field(description="Of the draft that you have looked at")] = None
    at_once: Annotated[
        bool, Field(description="Also change outages within the notice period; it needs `why`")
    ] = False


class SupplyView(TimetablesState):
    availability: Availability
    account: Account
    plan_id: int | None
    rotation: RotationFigures | None
    """Of the plan in force."""


@router.get("/supply")
async def get_supply(service: Running) -> SupplyView:
    (availability, account), record = service.status.supply(), service.status.plan_in_force()
    return SupplyView(
        **dict(service.status.timetables()),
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


@router.post("/supply/publications", status_code=201, responses=problems(409))
async def publish_timetable(service: Running, sign: Sign, order: PublishOrder) -> Publication:
    """Publishes the draft, which then binds."""
    return service.orders.publish_timetable(order.number, order.at_once, sign(order.by), order.why)


@router.get("/supply/publications")
async def list_publications(service: Running) -> list[Publication]:
    """The latest first."""
    return service.status.publications()


@router.get("/supply/outages", responses=problems(404))
async def list_outages(service: Running, draft: bool = False) -> list[DatedOutage]:
    """Of the next seven days, as announced. With `draft`, as the draft has them."""
    now = service.clock()
    return _timetable(service, draft).outages(now, now + EXPORTED, service.site.zone)


@router.get("/supply/timetable.csv", response_class=Response, responses=text_of("text/csv"))
async def get_timetable(service: Running) -> Response:
    now = service.clock().replace(second=0, microsecond=0)
    text = timetable_csv(await list_outages(service), service.site, now, now + EXPORTED)
    return Response(text, media_type="text/csv")


@router.get("/supply/timetable.ics", response_class=Response, responses=text_of("text/calendar"))
async def get_calendar(service: Running) -> Response:
    """It is empty once a published timetable is withdrawn, so that subscribers drop its outages."""
    if service.status.timetable() is None and service.status.publications():
        text = timetable_ical([], service.site, service.clock())
    else:
        text = timetable_ical(await list_outages(service), service.site, _timetable(service).at)
    return Response(text, media_type="text/calendar")


@router.get("/supply/timetable.html", response_class=Response, responses=text_of("text/html"))
async def get_sheets(
    service: Running, zone: Annotated[str | None, Query(max_length=200)] = None, draft: bool = False
) -> Response:
    """A printable sheet for each zone, or for one."""
    site, zones = service.site, list(service.site.model.supply_zones)
    if zone is not None and zone not in zones:
        raise NotFound(f"the rotation has no zone {zone!r}")
    shown = zones if zone is None else [zone]
    return printable(timetable_page(_timetable(service, draft), site, service.clock(), shown, True))


def _timetable(service: Running, draft: bool = False) -> Edition:
    found = service.status.timetable(draft)
    if found is None:
        raise NotFound("there is no draft" if draft else "the plan in force has no rotation")
    return found
