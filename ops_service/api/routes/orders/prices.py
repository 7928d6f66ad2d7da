"""Routes for electricity prices."""

from __future__ import annotations

import re
from datetime import timedelta
from typing import Annotated

from fastapi import APIRouter, Query, Request
from fastapi.exceptions import RequestValidationError

from connectors.files.numbers import Decimal
from connectors.files.price_times import StampedAt
from connectors.files.prices import PriceUnit
from connectors.files.times import DateOrder
from ops_service.api.dependencies import Person, Running, Sign, problems
from ops_service.api.views.price_uploads import (
    MalformedOrder,
    Price,
    prices_from_file,
    prices_from_json,
)
from ops_service.planning.costs.price_series import PriceSeries
from ops_service.planning.value import Value

router = APIRouter()

UPLOAD_PATHS = ("/prices", "/prices/file")
"""Their bodies are parsed in a worker, and not by FastAPI on the control loop."""


def _json_of(schema: str) -> dict[str, object]:
    return {"content": {"application/json": {"schema": {"$ref": f"#/components/schemas/{schema}"}}}}


class PricesView(Value):
    prices: list[Price]
    notices: list[str]


@router.get("/prices")
async def get_prices(service: Running) -> PricesView:
    """The next 48 hours as a plan would see them, averaged over the pumps."""
    now = service.clock().replace(minute=0, second=0, microsecond=0)
    prices = service.status.prices(now, 48 * 3600)
    edges = [now + timedelta(seconds=at_s) for at_s in prices.edges_s.tolist()]
    means = prices.per_kwh.mean(axis=1).tolist() if prices.per_kwh.size else []
    periods = zip(edges, edges[1:], means, strict=False)
    return PricesView(
        prices=[Price(start=a, end=b, per_kwh=mean) for a, b, mean in periods],
        notices=list(prices.notices),
    )


@router.post(
    "/prices",
    responses=problems(400, 429),
    openapi_extra={
        "requestBody": {"required": True, **_json_of("PricesOrder")},
        "responses": {
            "422": {"description": "Validation Error", **_json_of("HTTPValidationError")}
        },
    },
)
async def add_prices(service: Running, sign: Sign, request: Request) -> PricesView:
    """Lays these prices over the ones known, and plans again."""
    media_type = request.headers.get("content-type", "application/json").partition(";")[0]
    is_json = bool(re.fullmatch(r"application/(.*\+)?json", media_type.strip().lower()))
    try:
        series, by = await service.upload_worker.run(
            prices_from_json, await request.body(), is_json, service.site.zone
        )
    except MalformedOrder as error:
        raise RequestValidationError(error.args) from None
    return await _take_prices(service, series, sign(by))


@router.post(
    "/prices/file",
    responses=problems(400, 429),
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
    decimal: Decimal | None = None,
    sheet: str | None = None,
    timezone: Annotated[str | None, Query(max_length=100)] = None,
    stamped_at: StampedAt | None = None,
) -> PricesView:
    """The same from a day-ahead file, CSV or workbook. Options default to the site's [tariff]."""
    # An unescaped + in a query string arrives as a space.
    timezone = timezone and re.sub(r"^(UTC|GMT)? (?=\d)", "+", timezone)
    given = {"column": column, "unit": unit, "date_order": date_order, "decimal": decimal}
    given |= {"sheet": sheet, "timezone": timezone, "stamped_at": stamped_at}
    keys = service.site.keys.tariff.model_copy(update={k: v for k, v in given.items() if v})
    series = await service.upload_worker.run(
        prices_from_file, await request.body(), keys, service.site.zone
    )
    return await _take_prices(service, series, sign(by))


async def _take_prices(service: Running, series: PriceSeries, by: str) -> PricesView:
    await service.orders.add_prices(series, by)
    return await get_prices(service)
