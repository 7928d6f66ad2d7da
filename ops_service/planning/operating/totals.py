"""Limits on a volume over a stretch of time: licences, and a tank's turnover."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ops_service.planning.margins import clock
from ops_service.planning.plan import Limit, Margin
from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.elements import Network

BINDING_SHARE = 0.05
"""A volume this near to its limit is reported as binding. Chosen by judgement."""


@dataclass(frozen=True)
class Total:
    limit: Limit
    asset: str
    column: int
    """The place of its flow in `OperatingLimits.flows_lps`."""
    from_s: int
    until_s: int
    bound_m3: float
    before_m3: float
    """What counts towards it from before the plan."""
    says: str
    """With places for the volume and the bound."""

    @property
    def sign(self) -> int:
        """1 if the bound is a most, and -1 if it is a least."""
        return -1 if self.limit == "turnover" else 1

    def seconds_in(self, edges_s: Ints) -> Ints:
        """By stretch between two edges: the time that counts."""
        return np.asarray(np.diff(np.clip(edges_s, self.from_s, self.until_s)), dtype=np.int64)

    def planned_m3(self, times_s: Ints, flows_lps: Floats) -> float:
        return float(self.seconds_in(times_s) @ flows_lps[:-1, self.column]) / 1000

    def room_m3(self, planned_m3: float) -> float:
        return self.sign * (self.bound_m3 - self.before_m3 - planned_m3)

    def margin(self, times_s: Ints, flows_lps: Floats) -> tuple[Margin, bool]:
        """And whether it binds."""
        planned_m3 = self.planned_m3(times_s, flows_lps)
        room_m3 = round(self.room_m3(planned_m3), 2) + 0.0
        says = self.says.format(volume=self.before_m3 + planned_m3, bound=self.bound_m3)
        margin = Margin(
            asset=self.asset,
            limit=self.limit,
            at_s=self.until_s,
            amount=room_m3,
            unit="m3",
            text=f"{says} at {clock(self.until_s)}",
        )
        scale_m3 = planned_m3 if self.limit == "yearly_licence" else self.bound_m3
        return margin, room_m3 <= BINDING_SHARE * scale_m3


@dataclass(frozen=True)
class Turnover:
    """The water that must leave a tank each day, so that it does not grow old."""

    tank: int
    """Its place among the network's."""
    least_m3: float
    today_m3: float = 0.0
    """What has left it today, before the plan."""


def tank_outflows_lps(network: Network, flows_lps: Floats, tanks: list[int]) -> Floats:
    """By state and tank, through all its links. `flows_lps` is by state and link."""
    links, signs = network.tank_feeds
    leaving = -flows_lps[:, links, None] * signs[:, tanks]
    return np.asarray(np.maximum(leaving, 0).sum(axis=1))
