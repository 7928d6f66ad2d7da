"""A site's sources, stations and turnovers, as the limits on a plan that starts at some moment."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from datetime import date, datetime, time, timedelta

import numpy as np

from ops_service.planning.operating.limits import OperatingLimits
from ops_service.planning.operating.sources import Source, SourcePast
from ops_service.planning.operating.stations import PowerWindow, Station
from ops_service.planning.operating.totals import Turnover
from ops_service.site.schema.operating import SourceKeys, WindowKeys
from ops_service.site.site import Site
from simulator_twin.network.elements import DAY_S


def operating_limits(
    site: Site,
    start: datetime,
    horizon_s: int,
    pasts: Mapping[str, SourcePast] | None = None,
    turned_over_m3: Mapping[str, float] | None = None,
) -> OperatingLimits:
    """`pasts` and `turned_over_m3` are a live service's accounts, by source and by tank."""
    network, today = site.network, start.astimezone(site.zone).date()
    sources = (
        _source(site, name, (pasts or {}).get(name) or year_past(keys, today, {}))
        for name, keys in site.keys.sources.items()
    )
    columns = {pump.id: k for k, pump in enumerate(network.pumps)}
    stations = (
        Station(
            name,
            tuple(columns[pump] for pump in keys.pumps),
            keys.max_running,
            _or_no_limit(keys.max_power_kw),
            tuple(w for each in keys.windows for w in _windows(site, each, start, horizon_s)),
            keys.even_wear,
        )
        for name, keys in site.keys.stations.items()
    )
    turnovers = (
        Turnover(k, least_m3, (turned_over_m3 or {}).get(tank.id, 0.0))
        for k, tank in enumerate(network.tanks)
        if (least_m3 := site.tank_keys[k].min_turnover_share * tank.volume_m3(tank.max_level_m))
    )
    return OperatingLimits(tuple(sources), tuple(stations), tuple(turnovers))


def is_capped(site: Site, station: str, now: datetime) -> bool:
    """Whether a limit on its power is in force."""
    keys = site.keys.stations[station]
    windows = (found for each in keys.windows for found in _windows(site, each, now, 1))
    return keys.max_power_kw is not None or any(windows)


def start_costs(site: Site) -> dict[str, float]:
    own = {pump.id: site.pump_keys(pump.id).start_cost for pump in site.network.pumps}
    costs = {
        pump: site.keys.pumps.start_cost if cost is None else cost for pump, cost in own.items()
    }
    return {pump: cost for pump, cost in costs.items() if cost}


def even_day_m3(keys: SourceKeys, today: date) -> float:
    """What a source is taken to have given on a day that nobody saw: its licence's even share."""
    since, before_m3, end = _year_so_far(keys, today)
    yearly_m3 = max(_or_no_limit(keys.yearly_licence_m3) - before_m3, 0) / (end - since).days
    even_m3 = min(yearly_m3, _or_no_limit(keys.daily_licence_m3))
    return even_m3 if math.isfinite(even_m3) else 0.0


def unused_readings(site: Site, start: datetime) -> Iterator[str]:
    today = start.astimezone(site.zone).date()
    for name, keys in site.keys.sources.items():
        if keys.drawn and keys.drawn.on > today:
            yield (
                f"the reading of source {name} is dated {keys.drawn.on}, after this plan's day, "
                "so its year so far is taken to be the licence's even share"
            )


def year_past(keys: SourceKeys, today: date, days_m3: Mapping[date, float]) -> SourcePast:
    """The licence year before today: the site's reading, the days in the account, and the rest."""
    since, before_m3, end = _year_so_far(keys, today)
    known_m3 = [m3 for day, m3 in days_m3.items() if since <= day < today]
    unseen_m3 = ((today - since).days - len(known_m3)) * even_day_m3(keys, today)
    return SourcePast(year_m3=before_m3 + sum(known_m3) + unseen_m3, days_left=(end - today).days)


def _year_so_far(keys: SourceKeys, today: date) -> tuple[date, float, date]:
    """The latest day before which the year's volume is known, that volume, and the year's end."""
    first = date.fromisoformat(f"{today.year:04d}-{keys.licence_year_starts}")
    first = first.replace(year=today.year - (first > today))
    end = first.replace(year=first.year + 1)
    if keys.drawn and first <= keys.drawn.on <= today:
        return keys.drawn.on, keys.drawn.m3, end
    return first, 0.0, end


def _source(site: Site, name: str, past: SourcePast) -> Source:
    network, keys = site.network, site.keys.sources[name]
    ends, is_reservoir = network.link_ends, np.array(network.node_kinds) == "reservoir"
    links = [network.links[link] for link in keys.links]
    links = links or np.flatnonzero((ends == network.nodes[name]).any(axis=1)).tolist()
    own = is_reservoir if keys.links else np.arange(len(is_reservoir)) == network.nodes[name]
    return Source(
        name,
        tuple(links),
        tuple(-1 if own[ends[link, 1]] and not own[ends[link, 0]] else 1 for link in links),
        keys.cost_per_m3,
        _or_no_limit(keys.daily_licence_m3),
        _or_no_limit(keys.yearly_licence_m3),
        keys.min_flow_lps,
        _or_no_limit(keys.max_flow_lps),
        keys.may_stop,
        _or_no_limit(keys.max_change_lps_per_hour),
        keys.max_changes,
        keys.change_share,
        past,
    )


def _windows(
    site: Site, keys: WindowKeys, start: datetime, horizon_s: int
) -> Iterator[PowerWindow]:
    if isinstance(keys.start, datetime) and isinstance(keys.end, datetime):
        spans = [(keys.start, keys.end)]
    else:
        assert isinstance(keys.start, time)
        assert isinstance(keys.end, time)
        today = start.astimezone(site.zone).date()
        overnight = timedelta(days=keys.end <= keys.start)
        days = (today + timedelta(days=k) for k in range(-1, horizon_s // DAY_S + 2))
        spans = [
            (datetime.combine(day, keys.start), datetime.combine(day + overnight, keys.end))
            for day in days
        ]
    for span in spans:
        # A time that a change of the clocks skips or repeats has two readings. The wider one holds.
        from_s, until_s = (
            int((wider(site.in_utc(at.replace(fold=k)) for k in (0, 1)) - start).total_seconds())
            for wider, at in zip((min, max), span, strict=True)
        )
        if until_s > 0 and from_s < horizon_s:
            yield PowerWindow(max(from_s, 0), min(until_s, horizon_s), keys.max_power_kw)


def _or_no_limit(value: float | None) -> float:
    return math.inf if value is None else value
