"""Reads prices as a site's tariff keys describe them."""

from __future__ import annotations

from datetime import tzinfo
from pathlib import Path

from connectors.files.prices import parse_prices
from connectors.files.table import Spelling
from connectors.files.text import Content, FileError, in_file, read_content
from connectors.files.times import parse_zone
from ops_service.planning.costs.tariff import PricePeriod
from ops_service.site.schema.tariff import TariffKeys
from ops_service.site.site import beside


def read_prices(content: Content, keys: TariffKeys, zone: tzinfo) -> tuple[PricePeriod, ...]:
    """`zone` is the site's."""
    spelling = Spelling(
        zone,
        keys.date_order,
        keys.decimal,
        sheet=keys.sheet,
        sheet_option="tariff.sheet",
        date_order_option='tariff.date_order = "dmy" or "mdy"',
        decimal_option="tariff.decimal",
        zone_option="tariff.timezone",
    )
    own_zone = parse_zone(keys.timezone) if keys.timezone else None
    if keys.timezone and own_zone is None:
        raise FileError(f"there is no time zone {keys.timezone!r}; write Europe/Madrid or +10:00")
    rows = parse_prices(content, spelling, keys.column, keys.unit, own_zone, keys.stamped_at)
    return tuple(PricePeriod(*row) for row in rows)


def read_price_file(site_file: Path, keys: TariffKeys, zone: tzinfo) -> tuple[PricePeriod, ...]:
    if keys.file is None:
        return ()
    file = beside(site_file, keys.file)
    content = read_content(file)
    with in_file(file):
        return read_prices(content, keys, zone)
