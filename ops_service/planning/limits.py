"""The service limits that every plan is held to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.network.elements import HOUR_S

TANK_EDGE_M = 0.0003
"""EPANET shuts a tank's links within 0.15 mm of its ends; this near counts as being there."""

MIN_PUMP_FLOW_LPS = 0.05
"""A running pump that moves less is only heating the water."""

FULL_MARGIN_AFTER_S = 6 * HOUR_S


@dataclass(frozen=True, eq=False)
class Limits:
    """Arrays run over the network's tanks, or its consumers."""

    low_levels_m: Floats
    high_levels_m: Floats
    may_fill: Flags
    """Tanks whose altitude valve, not the plan, keeps them from passing the high level."""
    min_pressures_m: Floats
    max_pressure_m: float
    reserves_m: Floats
    """Planned on top of the low level, against errors in the forecast."""
    headrooms_m: Floats
    pressure_margins_m: Floats
    outage_reserves_m: Floats | float = 0.0
    """The least reserve, against a trip or a burst. It applies in full from the start."""

    def with_margins(self, share: float) -> Limits:
        return replace(
            self,
            reserves_m=share * self.reserves_m,
            headrooms_m=share * self.headrooms_m,
            pressure_margins_m=share * self.pressure_margins_m,
        )

    def floors_m(self, times_s: Ints) -> Floats:
        reserves = np.maximum(margin_share(times_s) * self.reserves_m, self.outage_reserves_m)
        return np.asarray(self.low_levels_m + TANK_EDGE_M + reserves)

    def pressure_margins_at(self, times_s: Ints) -> Floats:
        """A pressure answers a wrong forecast at once, so more of its margin applies from the
        start.
        """
        return np.asarray((0.6 + 0.4 * margin_share(times_s)) * self.pressure_margins_m)

    def ceilings_m(self, times_s: Ints) -> Floats:
        ceilings = self.high_levels_m - TANK_EDGE_M - margin_share(times_s) * self.headrooms_m
        return np.where(self.may_fill, np.inf, ceilings)


def margin_share(times_s: Ints) -> Floats:
    """The share of each margin that applies at a time ahead, as a column.

    It grows with the forecast's error. A plan that rides its margin therefore finds some of
    it released at the next re-plan, and need not start a pump for every small surprise.
    """
    return np.asarray(0.5 + 0.5 * np.minimum(times_s / FULL_MARGIN_AFTER_S, 1))[:, None]
