"""The part of each zone's draw that is known to have been a leak, and so is no guide to demand."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.network.elements import HOUR_S


class LeakSpan(NamedTuple):
    zone: int
    start_s: float
    end_s: float
    """Infinite while it runs."""
    flow_lps: float


def hourly_leaks_lps(spans: Iterable[LeakSpan], hours_s: Floats, zones: int) -> Floats:
    """By hour and zone: the mean flow, in the hours that start at these times."""
    found = np.zeros((len(hours_s), zones))
    for span in spans:
        seconds = np.minimum(hours_s + HOUR_S, span.end_s) - np.maximum(hours_s, span.start_s)
        found[:, span.zone] += span.flow_lps * seconds.clip(0) / HOUR_S
    return found
