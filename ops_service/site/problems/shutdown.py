"""Checks a question about a shutdown against the site."""

from __future__ import annotations

from collections.abc import Sequence

from ops_service.planning.what_ifs.shutdown import ShutdownRequest
from ops_service.site.errors import SiteError, suggest
from ops_service.site.problems.valve_list import ValveList
from ops_service.site.schema.incidents import Response
from ops_service.site.site import Site


def shutdown_request(
    site: Site, listed: ValveList, pipe: str, stuck: Sequence[str], from_s: int, hours: float
) -> ShutdownRequest:
    """Raises SiteError."""
    if pipe not in site.network.links:
        raise SiteError(f"the network has no pipe {pipe!r}{suggest(pipe, site.network.links, 200)}")
    names = {valve.name for valve in listed.valves}
    for name in stuck:
        if name not in names:
            raise SiteError(f"there is no isolation valve {name!r}{suggest(name, names, 200)}")
    keys = site.keys
    return ShutdownRequest(
        pipe,
        listed.valves,
        tuple(dict.fromkeys(stuck)),
        from_s,
        hours,
        list(dict.fromkeys([*keys.shutdown.priority, *keys.priority_consumers])),
        (keys.response or Response()).litres_per_person_day,
        [listed.notice] if listed.notice else [],
    )
