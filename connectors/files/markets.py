"""What the downloads of well-known markets mean, but do not say."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from connectors.files.table import Table
from connectors.files.times import DateOrder


@dataclass(frozen=True)
class Market:
    zone: str | None = None
    is_stamped_at_end: bool = False
    is_per_mwh: bool = False
    date_order: DateOrder | None = None
    """For a file whose dates do not settle it."""
    areas: Mapping[str, str] = field(default_factory=dict)
    """By the site's time zone: a pattern for the heading of its own country's prices."""


def market_of(table: Table) -> Market:
    names = {name.casefold() for name in table.heading}
    titles = " ".join(table.titles)
    if names & {"settlementdate", "interval_datetime"} and names & {"rrp", "region", "regionid"}:
        return Market("+10:00", is_stamped_at_end=True, is_per_mwh=True, date_order="dmy")  # AEMO
    if re.search(r"\b(OMIE|OMEL|MARGINALPDBC)", titles):
        areas = {"Europe/Madrid": "espa|spa", "Europe/Lisbon": "portug"}
        return Market("Europe/Madrid", date_order="dmy", areas=areas)
    if re.search(r"\belspot\b", titles, re.IGNORECASE):  # Nord Pool, for all its countries
        cities = {"Helsinki": "FI", "Tallinn": "EE", "Riga": "LV", "Vilnius": "LT"}
        areas = {f"Europe/{city}": f"^{area}$" for city, area in cities.items()}
        return Market("Europe/Oslo", date_order="dmy", areas=areas)
    if table.heading[table.time_column].casefold() == "datum von":  # SMARD
        return Market("Europe/Berlin")
    return Market()
