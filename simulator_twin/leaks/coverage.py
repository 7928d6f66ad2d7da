"""What the leak watch could not see, so that finding nothing is no false all-clear."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, tzinfo

import numpy as np

from simulator_twin.estimation.sensors import Sensor
from simulator_twin.leaks.balance.water_balance import BalanceDay
from simulator_twin.leaks.districts import District
from simulator_twin.leaks.samples import HELD_FOR_S, Sample
from simulator_twin.network.elements import DAY_S

MOST_NAMED = 8


class Coverage:
    def __init__(self, sensors: Sequence[Sensor], zone: tzinfo) -> None:
        self._names, self._zone = [sensor.name for sensor in sensors], zone
        self._is_gauge = np.array([sensor.measure == "pressure" for sensor in sensors], dtype=bool)
        self._missing_s = np.zeros(len(sensors))
        self._known_at_s = np.full(len(sensors), np.nan)
        self._last_s: float | None = None

    def add(self, sample: Sample) -> None:
        seconds = sample.at_s - (sample.at_s if self._last_s is None else self._last_s)
        is_known = np.isfinite(sample.values)
        self._missing_s += seconds - min(seconds, HELD_FOR_S) * is_known
        self._known_at_s[is_known], self._last_s = sample.at_s, sample.at_s

    @property
    def has_pressures(self) -> bool:
        """A gauge has read well in the last day."""
        return bool((self._known_at_s[self._is_gauge] >= (self._last_s or 0) - DAY_S).any())

    def notices(self) -> list[str]:
        """Of the sensors that lack a day or more, the worst first."""
        lacking = [k for k in np.argsort(-self._missing_s).tolist() if self._missing_s[k] >= DAY_S]
        found = [self._notice(k) for k in lacking[:MOST_NAMED]]
        if len(lacking) > MOST_NAMED:
            found.append(f"{len(lacking) - MOST_NAMED} more of the sensors lack a day or more")
        return found

    def _notice(self, k: int) -> str:
        days, known_at_s = self._missing_s[k] / DAY_S, float(self._known_at_s[k])
        text = f"{self._names[k]} is missing, frozen or impossible for {days:.1f} days"
        if known_at_s < (self._last_s or 0) - DAY_S:
            text += (
                f", and last read well on {datetime.fromtimestamp(known_at_s, self._zone).date()}"
            )
        return text


def unbalanced_days(districts: Sequence[District], days: Sequence[BalanceDay]) -> list[str]:
    """The first day is not counted against a district, since a record may begin at any hour."""
    found = []
    for k, district in enumerate(districts):
        if lacking := sum(bool(np.isnan(day.used_lps[k])) for day in days[1:]):
            found.append(
                f"{district.name} has no water balance on {lacking} of {len(days)} days; check "
                f"the readings and the direction of its meters, on {', '.join(district.meters)}"
            )
    return found
