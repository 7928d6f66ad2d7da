"""A pump's head and efficiency against its flow, as EPANET reads them from its curves."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

Points = Sequence[tuple[float, float]]

SHUT_OFF_SHARE = 4 / 3
"""Of a curve with one point: its head at no flow, relative to that point's."""


class HeadCurve:
    """At full speed. One point, or three from zero flow, make a power law; others are joined by
    straight lines.
    """

    def __init__(self, points: Points) -> None:
        if len(points) == 1:
            ((flow, head),) = points
            points = ((0, SHUT_OFF_SHARE * head), (flow, head), (2 * flow, 0))
        self._flows, self._heads = np.array(points, dtype=float).T
        self._exponent = 0.0
        if len(points) == 3 and not self._flows[0]:
            falls = self._heads[0] - self._heads[1:]
            self._exponent = math.log(falls[1] / falls[0], self._flows[2] / self._flows[1])

    @property
    def design_lps(self) -> float:
        return float(np.median(self._flows))

    def head_m(self, flow_lps: float) -> float:
        flows, heads = self._flows, self._heads
        if self._exponent:
            return float(heads[0] - (heads[0] - heads[1]) * (flow_lps / flows[1]) ** self._exponent)
        k = _segment(flows.tolist(), flow_lps)
        return float(heads[k] + self.slope(flow_lps) * (flow_lps - flows[k]))

    def slope(self, flow_lps: float) -> float:
        """In metres for each L/s. It is negative."""
        if self._exponent:
            flow_lps = max(flow_lps, 1e-3 * self._flows[1])
            return float(self._exponent * (self.head_m(flow_lps) - self._heads[0]) / flow_lps)
        k = _segment(self._flows.tolist(), flow_lps)
        return float(np.diff(self._heads)[k] / np.diff(self._flows)[k])

    def flow_lps(self, head_m: float) -> float:
        """0 above its shut-off head."""
        flows, heads = self._flows, self._heads
        if self._exponent:
            fall = max(heads[0] - head_m, 0) / (heads[0] - heads[1])
            return float(flows[1] * fall ** (1 / self._exponent))
        k = _segment((-heads).tolist(), -head_m)
        return max(float(flows[k] + (head_m - heads[k]) * np.diff(flows)[k] / np.diff(heads)[k]), 0)


def efficiency_slope(points: Points, flow_lps: float) -> float:
    """The relative change of the efficiency for each L/s. It is level beyond the curve's ends."""
    if len(points) < 2 or not points[0][0] < flow_lps < points[-1][0]:
        return 0.0
    flows, efficiencies = np.array(points, dtype=float).T
    k = _segment(flows.tolist(), flow_lps)
    here = max(float(np.interp(flow_lps, flows, efficiencies)), 1.0)
    return float(np.diff(efficiencies)[k] / np.diff(flows)[k] / here)


def _segment(rising: Sequence[float], value: float) -> int:
    return min(max(int(np.searchsorted(rising, value)) - 1, 0), len(rising) - 2)
