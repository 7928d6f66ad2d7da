"""Builds a site's twin, with its calendar and weather."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from datetime import date, tzinfo
from importlib import resources
from pathlib import Path

from connectors.files.history import read_history
from connectors.files.table import Spelling
from connectors.files.text import FileError
from ops_service.site.errors import SiteError
from ops_service.site.site import Site, beside
from simulator_twin.demand.calendar import Calendar
from simulator_twin.demand.forecasting import Series
from simulator_twin.estimation.playback import Playback
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.estimation.twin import Twin
from simulator_twin.leaks.districts import find_districts
from simulator_twin.leaks.watch import LeakWatch
from simulator_twin.learning.learner import Learner
from simulator_twin.network.model import Model

log = logging.getLogger(__name__)


def make_twin(site: Site, playback: Playback | None = None, model: Model | None = None) -> Twin:
    """For the site's tags, or for a playback's."""
    sensors, follow_rules = (
        (playback.sensors, playback.is_sparse) if playback else (site.twin_sensors, False)
    )
    keys, calendar = site.keys.forecast, _site_calendar(site)
    file = beside(site.path, keys.weather_file) if keys.weather_file else None
    weather = WeatherFile(file, site.zone, keys.weather_sheet) if file else tuple
    return Twin(
        model or site.model, sensors, calendar, weather, site.keys.twin.min_burst_lps, follow_rules
    )


def make_learner(site: Site, twin: Twin) -> Learner:
    return Learner(twin, {name: group.pipes for name, group in site.keys.friction.items()})


def make_leak_watch(
    site: Site, sensors: Sequence[Sensor], most_slopes: float = math.inf
) -> LeakWatch:
    districts = find_districts(site.model, sensors, site.keys.districts)
    least_lps = site.keys.twin.min_burst_lps
    return LeakWatch(site.model, sensors, districts, _site_calendar(site), least_lps, most_slopes)


def _site_calendar(site: Site) -> Calendar:
    try:
        return make_calendar(site.zone, site.keys.forecast.country, site.keys.forecast.holidays)
    except SiteError as error:
        raise SiteError(f"{site.path}: forecast.country: {error}") from None


def make_calendar(zone: tzinfo, country: str | None = None, more: Iterable[date] = ()) -> Calendar:
    """With the public holidays of `country`, by default the time zone's; "none" for none."""
    code = _country_of(zone) if country is None else country.upper()
    if code == "NONE":
        return Calendar(zone, frozenset(more))
    import holidays

    nation, _, region = code.partition("-")
    try:
        days = holidays.country_holidays(nation, subdiv=region or None)
    except NotImplementedError:
        if country is None:
            return Calendar(zone, frozenset(more))
        raise SiteError(
            f"no holidays are known for {country!r}; use a code such as IT or DE-BY, or none"
        ) from None
    days.update(list(more))
    return Calendar(zone, days)


def _country_of(zone: tzinfo) -> str:
    table = resources.files("tzdata").joinpath("zoneinfo/zone.tab").read_text("utf-8")
    rows = (line.split("\t") for line in table.splitlines() if not line.startswith("#"))
    return next((row[0] for row in rows if row[2] == str(zone)), "NONE")


class WeatherFile:
    """Read again whenever it changes, since another program keeps it up to date."""

    def __init__(self, path: Path, zone: tzinfo, sheet: str | None = None) -> None:
        self._path = path
        self._spelling = Spelling(
            zone,
            sheet=sheet,
            sheet_option="forecast.weather_sheet",
            date_order_option="dates such as 2025-03-30",
        )
        self._series, self._changed = self._read(), path.stat().st_mtime_ns

    def _read(self) -> list[Series]:
        weather = read_history(self._path, self._spelling, is_weather=True)
        for notice in weather.notices:
            log.warning("%s: %s", self._path, notice)
        return [(each.times_s, each.values) for each in weather.series.values()]

    def __call__(self) -> Sequence[Series]:
        try:
            if (changed := self._path.stat().st_mtime_ns) != self._changed:
                self._series, self._changed = self._read(), changed
        except (OSError, FileError) as error:
            log.warning("keeping the weather read before: %s", error)
        return self._series
