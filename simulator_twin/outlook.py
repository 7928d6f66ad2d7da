"""Learns each zone's demand, as a share of what the file's patterns say, and forecasts it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from datetime import datetime

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.calendar import Calendar
from simulator_twin.forecasting import INTERVAL_SPREADS, Series, forecast

MEMORY_HOURS = 24 * 7 * 12
LEAST_SHARE = 0.02


class Outlook:
    """With no history it expects the file's patterns, and it passes over hours it has missed."""

    def __init__(
        self, zones: int, calendar: Calendar, weather: Callable[[], Sequence[Series]] = tuple
    ) -> None:
        self._calendar, self._weather = calendar, weather
        self._history: list[deque[tuple[float, float]]] = [
            deque(maxlen=MEMORY_HOURS) for _ in range(zones)
        ]

    def remember(self, hour: datetime, zone: int, share: float) -> None:
        self._history[zone].append((hour.timestamp(), share))

    def ahead(self, hour: datetime, hours: int) -> tuple[Floats, Floats]:
        """By hour and zone: the expected share, and one standard deviation of it."""
        shares, spreads = np.ones((2, hours, len(self._history)))
        weather = self._weather()
        for zone, history in enumerate(self._history):
            times, values = np.array(history).reshape(-1, 2).T
            found = forecast(
                (times, values), hour.timestamp(), hours, self._calendar, weather, prior=1.0
            )
            shares[:, zone] = np.maximum(found.expected, LEAST_SHARE)
            spreads[:, zone] = (found.high - found.low) / (2 * INTERVAL_SPREADS)
        return shares, spreads
