"""Reads prices as a site's tariff keys describe them."""

from __future__ import annotations

from datetime import tzinfo
from pathlib import Path

from connectors.files.prices import parse_prices
from connectors.files.table import Spelling
from connectors.files.text import FileError, read_text
from ops_service.planning.costs.tariff import PricePeriod
from ops_service.site.schema.tariff import TariffKeys
from ops_service.site.site import beside


def read_prices(text: str, keys: TariffKeys, zone: tzinfo) -> tuple[PricePeriod, ...]:
    spelling = Spelling(
        zone,
        keys.date_order,
        keys.decimal,
        date_order_option='tariff.date_order = "dmy" or "mdy"',
        decimal_option="tariff.decimal",
        zone_option="the site's timezone",
    )
    return tuple(PricePeriod(*row) for row in parse_prices(text, spelling, keys.column, keys.unit))


def read_price_file(site_file: Path, keys: TariffKeys, zone: tzinfo) -> tuple[PricePeriod, ...]:
    if keys.file is None:
        return ()
    file = beside(site_file, keys.file)
    text = read_text(file)
    try:
        return read_prices(text, keys, zone)
    except FileError as error:
        raise FileError(f"{file}: {error}") from None
