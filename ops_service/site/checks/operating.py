"""Checks the keys on sources, stations, turnover and scheduled valves against the network."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from datetime import datetime, time

import numpy as np

from ops_service.site.errors import Problem, unknown
from ops_service.site.schema.operating import WindowKeys
from ops_service.site.schema.site_file import SiteKeys
from simulator_twin.network.elements import Network
from simulator_twin.network.graph.topology import idle_tanks, islands


def operating_problems(keys: SiteKeys, network: Network) -> Iterator[Problem]:
    yield from _source_problems(keys, network)
    pumps = [pump.id for pump in network.pumps]
    for name, station in keys.stations.items():
        key = ("stations", name)
        yield from unknown((*key, "pumps"), "pump", station.pumps, pumps)
        yield from (((*key, "pumps"), text) for text in _repeats(station.pumps))
        for window in station.windows:
            if text := _window_problem(window):
                yield (*key, "windows"), text
    if all(valve in network.links for valve in keys.operated_valves):
        idle = idle_tanks(network, keys.operated_valves)
        for tank in (network.tanks[k] for k in np.flatnonzero(idle)):
            if tank.id in keys.tanks and keys.tanks[tank.id].min_turnover_share:
                yield (
                    ("tanks", tank.id, "min_turnover_share"),
                    "nothing can fill or drain this tank",
                )
        yield from ((("pumps", "valves"), text) for text in _valve_problems(keys, network))


def _source_problems(keys: SiteKeys, network: Network) -> Iterator[Problem]:
    kinds = zip(network.node_ids, network.node_kinds, strict=True)
    reservoirs = [name for name, kind in kinds if kind == "reservoir"]
    for name, source in keys.sources.items():
        key = ("sources", name)
        yield from unknown((*key, "links"), "link", source.links, network.links)
        yield from (((*key, "links"), text) for text in _repeats(source.links))
        if not source.links:
            for _, text in unknown(key, "reservoir", [name], reservoirs):
                yield key, f"{text}; for a treatment works, list its outlets in `links`"
        if source.max_flow_lps is not None and source.max_flow_lps < source.min_flow_lps:
            yield (*key, "max_flow_lps"), "it must not be below min_flow_lps"
        if source.drawn and source.yearly_licence_m3 is None:
            yield (*key, "drawn"), "it counts against yearly_licence_m3; give that too"
        least_m3 = 0 if source.may_stop else 86.4 * source.min_flow_lps
        if source.daily_licence_m3 is not None and source.daily_licence_m3 < least_m3:
            yield (
                (*key, "daily_licence_m3"),
                f"min_flow_lps alone takes {least_m3:,.0f} m3 a day; raise this, or set may_stop",
            )


def _window_problem(window: WindowKeys) -> str | None:
    start, end = window.start, window.end
    if isinstance(start, time) and isinstance(end, time):
        if start.tzinfo or end.tzinfo:
            return "a time of day is on the site's clock; drop the offset"
        return "a window must end at another time than it starts" if start == end else None
    if not (isinstance(start, datetime) and isinstance(end, datetime)):
        return "give start and end both as times of day, or both with a date"
    if (start.tzinfo is None) != (end.tzinfo is None) or end <= start:
        return "end after the start, and spell both alike"
    return None


def _valve_problems(keys: SiteKeys, network: Network) -> Iterator[str]:
    valves = keys.pumps.valves
    zones = keys.rotation.zones.values() if keys.rotation else ()
    others = {
        "pressure.valves": keys.pressure.valves if keys.pressure else (),
        "a rotation zone's inlets": [inlet for zone in zones for inlet in zone.inlets],
        "pumps.bypasses": keys.pumps.bypasses.values(),
    }
    yield from _repeats(valves)
    links = [network.links[valve] for valve in valves]
    for valve, link in zip(valves, links, strict=True):
        for where in (where for where, names in others.items() if valve in names):
            yield f"{valve!r} is in {where} too; only one of them can work it"
        cut_off = (islands(network, [link], links) >= 0) & (islands(network, [], links) < 0)
        if len(consumers := network.consumers[cut_off[network.consumers]]):
            yield (
                f"shutting {valve!r} cuts consumer {network.node_ids[consumers[0]]!r} off from "
                "every source and tank; list only tank inlets and transfer valves"
            )


def _repeats(names: list[str]) -> list[str]:
    return [f"{name!r} is listed twice" for name, times in Counter(names).items() if times > 1]
