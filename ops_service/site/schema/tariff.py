"""The keys of a site file that give the price of electricity."""

from __future__ import annotations

from typing import Annotated

from pydantic import AfterValidator, Field

from connectors.files.numbers import Decimal
from connectors.files.prices import PriceUnit
from connectors.files.times import DateOrder
from ops_service.site.schema.keys import Keys, NonNegative


def _a_day(prices: list[float]) -> list[float]:
    if len(prices) != 24:
        raise ValueError(f"give 24 prices, for clock hours 0 to 23, not {len(prices)}")
    return prices


Hourly = Annotated[list[float], AfterValidator(_a_day)]


class TariffKeys(Keys):
    hourly: Hourly | None = None
    file: str | None = None
    column: str | None = None
    unit: PriceUnit | None = None
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    currency: Annotated[str, Field(max_length=10)] = ""
    surcharge_per_kwh: float = 0.0
    peak_charge_per_kw: NonNegative | None = None
