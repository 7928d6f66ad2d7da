"""The unit in which a series is exported."""

from __future__ import annotations

from ops_service.reports.display_units import Unit, Units, unit_for
from ops_service.site.site import Site
from ops_service.site.units import UNITS, quantity

ENDINGS = {"_m": "m", "_lps": "L/s", "_kw": "kW", "/speed": "ratio", "_accuracy": "ratio"}


def series_unit(site: Site, series: str, units: Units) -> Unit:
    """`series` is KIND:NAME."""
    kind, _, name = series.partition(":")
    if kind in ("reading", "residual") and (tag := site.tags.get(name)):
        return unit_for(tag.unit, units, is_pressure=tag.measure != "level")
    own = next((unit for ending, unit in ENDINGS.items() if name.endswith(ending)), "")
    if name.startswith("valve/") and name.endswith("/setting") and name[6:-8] in site.network.links:
        setting = quantity("valve_setpoint", name[6:-8], site.network)
        own = "" if setting == "opening" else next(iter(UNITS[setting]))
    elif name.endswith("_per_hour"):
        own = f"{site.keys.tariff.currency}/h"
    return unit_for(own, units, is_pressure=not name.endswith("level_m"))
