"""Whether a pump's station has room for it to start."""

from __future__ import annotations

from collections.abc import Collection
from datetime import datetime

from ops_service.live.safety_gate.guard import Refusal
from ops_service.site.problems.operating import is_capped
from ops_service.site.site import Site

HANDOVER_S, REPLAN_S = 60, 300
"""About how long it takes for another pump to stop, and for a new plan to stop one."""


def station_full(
    site: Site,
    pump: str,
    is_planned: bool,
    running: Collection[str],
    stopping: Collection[str],
    now: datetime,
) -> Refusal | None:
    """`stopping` has the running pumps that are ordered to stop. They go first.

    A plan passes a station's limit only to keep consumers supplied, and names that as a shortfall.
    So it is made to wait its turn, but is not refused.
    """
    for name, keys in site.keys.stations.items():
        if pump not in keys.pumps:
            continue
        others = [each for each in keys.pumps if each in running and each != pump]
        is_full = keys.max_running is not None and len(others) >= keys.max_running
        first = [each for each in others if each in stopping]
        if first and (is_full or is_capped(site, name, now)):
            text = f"pump {pump} waits for pump {first[0]} of station {name} to stop"
            return Refusal("station", text, HANDOVER_S)
        if is_full and not is_planned:
            text = f"station {name} has the {keys.max_running} pumps running that it may have"
            return Refusal("station", text, REPLAN_S)
    return None
