"""Watches each metered district's hourly water balance for a burst.

The twin spreads what it cannot place over a whole zone, and makes too little of a burst that its
meters on other consumers contradict. A balance needs no model.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.demand.bursts import LEAST_SHARE, Burst, BurstWatch, hour_of
from simulator_twin.demand.calendar import Calendar
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.leaks.balance.water_balance import used_litres
from simulator_twin.leaks.districts import (
    District,
    district_of_nodes,
    meter_signs,
    zoned_by_district,
)
from simulator_twin.leaks.samples import HELD_FOR_S, Sample
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Model, file_time_s


class DistrictBursts:
    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor],
        districts: Sequence[District],
        calendar: Calendar,
        least_lps: float,
    ) -> None:
        self.districts, self._calendar = districts, calendar
        self.network = model.network
        """It may be replaced by one with better tank areas."""
        self._signs = meter_signs(districts, sensors)
        self._sensors = [_sensors_of(model, sensors, each) for each in districts]
        self._watches = [_watch_for(model, each, least_lps) for each in districts]
        divided, parts = zoned_by_district(model, district_of_nodes(model.network, districts))
        self._patterns, self._parts = Engine(divided), parts[:, None] == np.arange(len(districts))
        self._last: Sample | None = None
        self._litres, self._seconds = np.zeros((2, len(districts)))

    def bursts(self, only_ending: bool = False) -> list[Burst]:
        """`only_ending` gives those whose flow was gone in the last hour."""
        return [
            replace(burst, district=district.name)
            for district, watch in zip(self.districts, self._watches, strict=True)
            for burst in (watch.bursts[-1:] * watch.is_ending if only_ending else watch.bursts)
        ]

    def add(self, sample: Sample, faulty: Collection[str] = ()) -> tuple[datetime, Floats] | None:
        """Returns the hour that has ended, with each district's mean use; NaN where that is not
        known. A burst can make a sensor seem `faulty`, so that counts only until there is one.
        """
        last, self._last = self._last, sample
        if last is None or not self.districts:
            return None
        if 0 < (seconds := sample.at_s - last.at_s) <= HELD_FOR_S:
            litres = used_litres(self.network, self.districts, self._signs, last, sample)
            pairs = zip(self._watches, self._sensors, strict=True)
            is_known = np.isfinite(litres) & [
                bool(w.bursts) or s.isdisjoint(faulty) for w, s in pairs
            ]
            self._litres += np.where(is_known, litres, 0)
            self._seconds += is_known * seconds
        if sample.at_s // HOUR_S == last.at_s // HOUR_S:
            return None
        is_seen = self._seconds >= HOUR_S / 2
        used_lps = np.where(is_seen, self._litres / np.maximum(self._seconds, 1), np.nan)
        self._litres, self._seconds = np.zeros((2, len(self.districts)))
        hour = datetime.fromtimestamp(last.at_s // HOUR_S * HOUR_S, UTC)
        self.learn(hour, used_lps)
        return hour, used_lps

    def learn(self, hour: datetime, used_lps: Floats) -> None:
        """Takes in a past hour, as after a restart."""
        zones, first_s = self._patterns.zones, file_time_s(self.network, hour, self._calendar.zone)
        assert zones is not None
        times_s = range(first_s, first_s + HOUR_S, min(self.network.times.pattern_step_s, HOUR_S))
        usual_lps = np.mean([zones.unscaled_lps(at_s) for at_s in times_s], axis=0) @ self._parts
        for k in np.flatnonzero(np.isfinite(used_lps)).tolist():
            self._watches[k].add(hour_of(self._calendar, hour, used_lps[k], usual_lps[k]))


def _sensors_of(model: Model, sensors: Sequence[Sensor], district: District) -> set[str]:
    own = {("flow", link) for link in district.meters}
    own |= {("level", model.network.tanks[k].id) for k in district.tanks}
    return {sensor.name for sensor in sensors if (sensor.measure, sensor.element) in own}


def _watch_for(model: Model, district: District, least_lps: float) -> BurstWatch:
    """It speaks for the zone that has most of its demand, and of bursts as large as that zone's."""
    network = model.network
    demands_lps = network.base_demands_lps.clip(0)
    inside_lps = demands_lps * np.isin(np.arange(len(demands_lps)), district.nodes)
    nodes = {zone: [network.nodes[name] for name in own] for zone, own in model.zones.items()}
    zone = max(nodes, key=lambda each: inside_lps[nodes[each]].sum())
    return BurstWatch(zone, max(least_lps, LEAST_SHARE * demands_lps[nodes[zone]].sum()))
