"""Finds the gauges that a fire or a burst has pulled under their floor, and what would lift them.

A low pressure that the twin foresees is the planner's to mend. This is for one that it does not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ops_service.live.control.tank_protection import Shortage
from ops_service.site.site import Site
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.network.graph.feeders import find_zone_pumps

UNDER_M, SURPRISE_M = 0.3, 0.5
"""A reading counts from so far under its floor, and under the twin: 3 and 5 times its noise."""
LASTS_S = 60
"""Longer than the surge after a pump stops."""
BACK_WITHIN_M, SHORTEST_S, LONGEST_S = 1.0, 1800, 86_400
"""It is over once the gauge stands so near its usual place beside the twin."""
USUAL_S = 6 * 3600
"""The time over which that usual place is learned."""


@dataclass
class Gauge:
    node: str
    place: int
    """Among the consumers."""
    usual_gap_m: float | None = None
    read_s: float = 0.0
    low_since_s: float | None = None
    tripped_s: float | None = None
    was_above: bool = False
    """It has stood above its floor since it last tripped. Its fall then counts even if the twin
    doubts it, as it does after an hour of a fire that a running pump has kept up with.
    """


class PressureProtection:
    def __init__(self, site: Site) -> None:
        self._site, network = site, site.network
        places = {network.node_ids[node]: k for k, node in enumerate(network.consumers.tolist())}
        self._gauges = {
            sensor.name: Gauge(sensor.element, places[sensor.element])
            for sensor in site.pressure_sensors
            if sensor.element in places
        }
        self._pumps = cache(lambda node: find_zone_pumps(site.model, node))
        self._shortages: dict[str, Shortage] = {}
        """By pump."""

    def update(
        self, now_s: float, read: Callable[[str], float | None], estimate: Estimate | None
    ) -> None:
        """Without an estimate, nothing is protected."""
        self._shortages = {}
        for tag, gauge in self._gauges.items():
            reading_m = read(tag)
            if reading_m is None or estimate is None or not estimate.supplied[gauge.place]:
                gauge.low_since_s = gauge.tripped_s = None
                continue
            floor_m = float(self._site.limits.min_pressures_m[gauge.place])
            gap_m = reading_m - estimate.pressures_m[self._site.network.nodes[gauge.node]]
            _follow(gauge, now_s, reading_m - floor_m, float(gap_m), tag not in estimate.suspects)
            if gauge.tripped_s is not None:
                text = f"the pressure at {gauge.node} fell under its limit of {floor_m:g} m"
                shortage = Shortage("pressure_low", text, is_below=False, is_certain=True)
                self._shortages |= dict.fromkeys(self._pumps(gauge.node), shortage)

    def of(self, pump: str) -> Shortage | None:
        return self._shortages.get(pump)

    def is_tripped(self, tag: str) -> bool:
        """The twin comes to doubt such a gauge, as it cannot explain it. It may well be right."""
        return tag in self._gauges and self._gauges[tag].tripped_s is not None


def _follow(gauge: Gauge, now_s: float, room_m: float, gap_m: float, is_believed: bool) -> None:
    is_low = room_m < -UNDER_M and gap_m < -SURPRISE_M
    usual_m, weight = gauge.usual_gap_m, min((now_s - gauge.read_s) / USUAL_S, 0.1)
    gauge.read_s = now_s
    gauge.was_above |= room_m > 0
    if gauge.tripped_s is not None:
        is_back = room_m > 0 and gap_m > (usual_m or 0) - BACK_WITHIN_M
        if now_s - gauge.tripped_s >= (SHORTEST_S if is_back else LONGEST_S):
            gauge.low_since_s = gauge.tripped_s = None
    elif is_low and (is_believed or gauge.was_above):
        gauge.low_since_s = now_s if gauge.low_since_s is None else gauge.low_since_s
        if now_s - gauge.low_since_s >= LASTS_S:
            gauge.tripped_s, gauge.was_above = now_s, False
    else:
        gauge.low_since_s = None
        if is_believed and np.isfinite(gap_m):
            gauge.usual_gap_m = gap_m if usual_m is None else usual_m + weight * (gap_m - usual_m)
