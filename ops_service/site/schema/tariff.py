"""The keys of a site file that give the price of electricity."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from connectors.files.numbers import Decimal
from connectors.files.price_times import StampedAt
from connectors.files.prices import PriceUnit
from connectors.files.times import DateOrder, parse_zone
from ops_service.site.schema.keys import Keys, NonNegative


def _a_day(prices: list[float]) -> list[float]:
    if len(prices) != 24:
        raise ValueError(f"give 24 prices, for clock hours 0 to 23, not {len(prices)}")
    return prices


Hourly = Annotated[list[float], AfterValidator(_a_day)]


def _a_zone(name: str) -> str:
    if parse_zone(name) is None:
        raise ValueError('give a name such as "Europe/Madrid", or an offset such as "+10:00"')
    return name


ZoneName = Annotated[str, Field(max_length=100), AfterValidator(_a_zone)]
_URL = ("url", "url_env", "url_file")
_SECRET = ("secret_env", "secret_file")


class TariffKeys(Keys):
    hourly: Hourly | None = None
    file: str | None = None
    url: str | None = None
    url_env: str | None = None
    url_file: str | None = None
    secret_env: str | None = None
    secret_file: str | None = None
    secret_header: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")] | None = None
    username: Annotated[str, Field(pattern=r"^[^:]+$")] | None = None
    ca_file: str | None = None
    poll_minutes: Annotated[float, Field(ge=0.1, le=1440)] | None = None
    timeout_seconds: Annotated[float, Field(gt=0, le=45)] = 20.0
    sheet: str | None = None
    column: str | None = None
    unit: PriceUnit | None = None
    timezone: ZoneName | None = None
    stamped_at: StampedAt | None = None
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    currency: Annotated[str, Field(max_length=10)] = ""
    surcharge_per_kwh: float = 0.0
    peak_charge_per_kw: NonNegative | None = None

    @property
    def has_url(self) -> bool:
        return bool(self._given(*_URL))

    @property
    def has_prices(self) -> bool:
        return bool(self.hourly or self.file or self.has_url)

    def _given(self, *names: str) -> list[str]:
        return [n for n in names if n in self.model_fields_set and getattr(self, n) is not None]

    @model_validator(mode="after")
    def _go_together(self) -> Self:
        for rivals in (("file", *_URL), _SECRET, ("username", "secret_header")):
            if len(given := self._given(*rivals)) > 1:
                raise ValueError(f"give {given[0]} or {given[1]}, not both")
        needs: dict[tuple[str, ...], tuple[str, ...]] = {
            (*_SECRET, "ca_file", "timeout_seconds"): _URL,
            ("username", "secret_header"): _SECRET,
            ("poll_minutes",): ("file", *_URL),
        }
        for names, needed in needs.items():
            if (given := self._given(*names)) and not self._given(*needed):
                raise ValueError(f"{given[0]} has no effect without {' or '.join(needed[:2])}")
        return self
