"""Reads uploaded prices, as JSON or as a file. It runs in the worker for uploads."""

from __future__ import annotations

import json
from datetime import UTC, datetime, tzinfo
from typing import Annotated, Any

from pydantic import Field, ValidationError

from connectors.files.text import FileError, content_of
from ops_service.api.dependencies import Moment, Order, Strict
from ops_service.live.refusals import OrderError
from ops_service.planning.costs.price_series import PricePeriod, PriceSeries
from ops_service.site.price_file import read_prices
from ops_service.site.schema.tariff import TariffKeys

MAX_PRICES, MOST_ERRORS = 10_000, 20


class Price(Strict):
    start: Moment
    end: Moment
    per_kwh: Annotated[float, Field(ge=-1e6, le=1e6)]


class PricesOrder(Order):
    prices: Annotated[list[Price], Field(min_length=1, max_length=MAX_PRICES)]


class MalformedOrder(ValueError):
    """Its arguments are the errors, in the form that FastAPI gives them for any other body."""


def prices_from_json(body: bytes, is_json: bool, zone: tzinfo) -> tuple[PriceSeries, str | None]:
    """Also returns who asks."""

    def in_utc(moment: datetime) -> datetime:
        return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)

    order = _order(body, is_json)
    periods = sorted(PricePeriod(in_utc(p.start), in_utc(p.end), p.per_kwh) for p in order.prices)
    for period, following in zip(periods, [*periods[1:], None], strict=True):
        if period.end <= period.start or (following and following.start < period.end):
            raise OrderError(
                f"the price from {period.start.isoformat()} ends before it starts or overlaps "
                "the next"
            )
    return PriceSeries.of(periods), order.by


def prices_from_file(body: bytes, keys: TariffKeys, zone: tzinfo) -> PriceSeries:
    try:
        return PriceSeries.of(read_prices(content_of(body), keys, zone))
    except FileError as error:
        raise OrderError(f"the price file: {error}") from None


def _order(body: bytes, is_json: bool) -> PricesOrder:
    if not body:
        raise MalformedOrder(_error("missing", "Field required"))
    try:
        given = json.loads(body) if is_json else body
    except json.JSONDecodeError as error:
        raise MalformedOrder(_error("json_invalid", "JSON decode error", error.pos)) from None
    except (ValueError, RecursionError):
        raise OrderError("There was an error parsing the body") from None
    try:
        return PricesOrder.model_validate(given, from_attributes=True)
    except ValidationError as error:
        found = error.errors(include_url=False, include_context=False, include_input=False)
        raise MalformedOrder(
            *(_error(each["type"], each["msg"], *each["loc"]) for each in found[:MOST_ERRORS])
        ) from None


def _error(kind: str, message: str, *place: str | int) -> dict[str, Any]:
    return {"type": kind, "msg": message, "loc": ("body", *place)}
