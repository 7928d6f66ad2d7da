"""Routes that tell the service what to do. Each names who asks, for the audit log."""

from __future__ import annotations

import asyncio
from datetime import datetime, timedelta
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import Field, model_validator

from connectors.files.prices import PriceUnit
from connectors.files.text import FileError, decode
from connectors.files.times import DateOrder
from ops_service.api.common import (
    Moment,
    Number,
    Order,
    Person,
    Running,
    Sign,
    Strict,
    Why,
    problems,
    require_person,
)
from ops_service.live.refusals import OrderError
from ops_service.planning.devices import DeviceKind
from ops_service.planning.tariff import PricePeriod
from ops_service.planning.value import Value
from ops_service.site.live_schema import Mode
from ops_service.site.load import read_prices
from ops_service.store.records import Command, Hold, in_full

router = APIRouter()

MAX_PRICES = 10_000


class ModeOrder(Order):
    mode: Mode


class DeviceOrder(Order):
    """`pump` and `speed` may stand for `target` and `value`."""

    kind: DeviceKind = "pump"
    target: Annotated[str, Field(max_length=100)]
    value: Annotated[float, Field(ge=0, le=1e9)]

    @model_validator(mode="before")
    @classmethod
    def _read_short_form(cls, fields: Any) -> Any:
        return in_full(fields)

    def hold(self, by: str, start: datetime, end: datetime) -> Hold:
        return Hold(
            by=by,
            start=start,
            end=end,
            **self.model_dump(include={"kind", "target", "value", "why"}),
        )


class CommandOrder(DeviceOrder):
    minutes: Annotated[float, Field(ge=1, le=10_080, description="How long it is held there")] = 60


class HoldOrder(DeviceOrder):
    start: Moment | None = None
    end: Annotated[Moment | None, Field(description="An isolation needs none")] = None


class Price(Strict):
    start: Moment
    end: Moment
    per_kwh: Annotated[float, Field(ge=-1e6, le=1e6)]


class PricesOrder(Order):
    prices: Annotated[list[Price], Field(min_length=1, max_length=MAX_PRICES)]


class ModeView(Value):
    mode: Mode


class PricesView(Value):
    prices: list[Price]
    notices: list[str]


@router.get("/mode")
async def get_mode(service: Running) -> ModeView:
    return ModeView(mode=service.orders.mode)


@router.put("/mode")
async def set_mode(service: Running, sign: Sign, order: ModeOrder) -> ModeView:
    service.orders.set_mode(order.mode, sign(order.by), order.why)
    return await get_mode(service)


@router.post("/commands", responses={409: {"model": Command}, **problems(400)})
async def send_command(
    service: Running, sign: Sign, order: CommandOrder, response: Response
) -> Command:
    """Sets a device now, through the guard, and holds it there. 409 if it is refused or fails."""
    now = service.clock()
    end = now + timedelta(minutes=order.minutes)
    command = await service.command(order.hold(sign(order.by), now, end))
    if command.outcome not in ("pending", "confirmed"):
        response.status_code = 409
    return command


@router.post("/holds", status_code=201, responses=problems(400, 409))
async def add_hold(service: Running, sign: Sign, order: HoldOrder) -> Hold:
    """Fixes a device for a time, and plans work around it. An isolation lasts until lifted."""
    start = service.site.in_utc(order.start or service.clock())
    end = service.site.in_utc(order.end) if order.end else start
    hold = service.orders.holds.add(order.hold(sign(order.by), start, end))
    service.cycle.request("a hold")
    return hold


@router.delete("/holds/{hold_id}", status_code=204, responses=problems(404))
async def lift_hold(
    service: Running,
    sign: Sign,
    request: Request,
    hold_id: Number,
    by: Annotated[Person | None, Query()] = None,
    why: Annotated[Why, Query()] = "",
) -> None:
    hold = next((hold for hold in service.orders.holds if hold.id == hold_id), None)
    if hold is None:
        raise HTTPException(404, f"there is no hold {hold_id}")
    if hold.is_isolation:
        require_person(request)
    service.orders.holds.lift(hold, sign(by), why)
    service.cycle.request("a hold")


@router.get("/prices")
async def get_prices(service: Running) -> PricesView:
    """The next 48 hours as a plan would see them, averaged over the pumps."""
    now = service.clock().replace(minute=0, second=0, microsecond=0)
    prices = service.orders.tariff.prices(service.site.network, now, 48 * 3600)
    edges = [now + timedelta(seconds=at_s) for at_s in prices.edges_s.tolist()]
    periods = zip(edges, edges[1:], prices.per_kwh, strict=False)
    return PricesView(
        prices=[Price(start=a, end=b, per_kwh=row.mean()) for a, b, row in periods if row.size],
        notices=list(prices.notices),
    )


@router.post("/prices", responses=problems(400))
async def add_prices(service: Running, sign: Sign, order: PricesOrder) -> PricesView:
    """Lays these prices over the ones known, and plans again."""
    site = service.site
    periods = sorted(
        PricePeriod(site.in_utc(p.start), site.in_utc(p.end), p.per_kwh) for p in order.prices
    )
    for period, following in zip(periods, [*periods[1:], None], strict=True):
        if period.end <= period.start or (following and following.start < period.end):
            raise OrderError(
                f"the price from {period.start.isoformat()} ends before it starts or overlaps "
                "the next"
            )
    return await _take_prices(service, tuple(periods), sign(order.by))


@router.post(
    "/prices/file",
    responses=problems(400),
    openapi_extra={
        "requestBody": {"required": True, "content": {"text/csv": {"schema": {"type": "string"}}}}
    },
)
async def add_price_file(
    service: Running,
    sign: Sign,
    request: Request,
    by: Annotated[Person | None, Query()] = None,
    column: str | None = None,
    unit: PriceUnit | None = None,
    date_order: DateOrder | None = None,
) -> PricesView:
    """The same from a day-ahead file as downloaded. The options default to the site's [tariff]."""
    given = {"column": column, "unit": unit, "date_order": date_order}
    keys = service.site.keys.tariff.model_copy(update={k: v for k, v in given.items() if v})
    try:
        periods = await asyncio.to_thread(
            read_prices, decode(await request.body()), keys, service.site.zone
        )
    except FileError as error:
        raise OrderError(f"the price file: {error}") from None
    return await _take_prices(service, periods, sign(by))


async def _take_prices(service: Running, periods: tuple[PricePeriod, ...], by: str) -> PricesView:
    service.orders.add_prices(periods, by)
    service.cycle.request("new prices")
    return await get_prices(service)
