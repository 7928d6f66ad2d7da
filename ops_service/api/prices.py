"""Routes for electricity prices."""

from __future__ import annotations

import asyncio
from datetime import timedelta
from typing import Annotated

from fastapi import APIRouter, Query, Request
from pydantic import Field

from connectors.files.prices import PriceUnit
from connectors.files.text import FileError, decode
from connectors.files.times import DateOrder
from ops_service.api.common import (
    Moment,
    Order,
    Person,
    Running,
    Sign,
    Strict,
    problems,
)
from ops_service.live.refusals import OrderError
from ops_service.planning.tariff import PricePeriod
from ops_service.planning.value import Value
from ops_service.site.load import read_prices

router = APIRouter()

MAX_PRICES = 10_000


class Price(Strict):
    start: Moment
    end: Moment
    per_kwh: Annotated[float, Field(ge=-1e6, le=1e6)]


class PricesOrder(Order):
    prices: Annotated[list[Price], Field(min_length=1, max_length=MAX_PRICES)]


class PricesView(Value):
    prices: list[Price]
    notices: list[str]


@router.get("/prices")
async def get_prices(service: Running) -> PricesView:
    """The next 48 hours as a plan would see them, averaged over the pumps."""
    now = service.clock().replace(minute=0, second=0, microsecond=0)
    prices = service.orders.prices.tariff.prices(service.site.network, now, 48 * 3600)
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
    service.orders.prices.add(periods, by)
    service.cycle.request("new prices")
    return await get_prices(service)
