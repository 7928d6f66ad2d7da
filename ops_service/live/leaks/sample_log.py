"""Keeps the leak watch's samples of the readings in the store, so that a restart loses no week."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from ops_service.live.sensing.live_state import LiveState
from ops_service.site.site import Site
from ops_service.store.store import Store
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.playback import Readings
from simulator_twin.estimation.tracker import Switch
from simulator_twin.leaks.districts import find_districts
from simulator_twin.leaks.samples import Sample, Sampler, sampled_sensors
from simulator_twin.network.elements import HOUR_S

EVERY_S = 300
KEPT_HOURS = 12 * 7 * 24


class SampleLog:
    """It takes none while a hydrant is open or consumers are cut off, which would mislead."""

    def __init__(self, site: Site, store: Store, live_state: LiveState) -> None:
        self._site, self._store = site, store
        self.sensors = sampled_sensors(site.twin_sensors)
        self.districts = find_districts(site.model, self.sensors, site.keys.districts)
        self._sampler = Sampler(site.network, self.sensors, self.districts)
        self._switches: list[Switch] = []
        self._last_s = 0.0
        self.unsaved: list[Sample] = []
        self.hours_saved = 0
        self.on_sample: Callable[[Sample, Estimate], None] = lambda *_: None
        live_state.on_readings.append(self._note)

    def save(self, is_last: bool = False) -> None:
        """Once an hour has ended."""
        if self.unsaved and (is_last or self._last_s // HOUR_S != self.unsaved[0].at_s // HOUR_S):
            rows = [
                [s.at_s, s.values.round(4).tolist(), s.positions, s.switched_s]
                for s in self.unsaved
            ]
            document = {"sensors": [sensor.name for sensor in self.sensors], "rows": rows}
            with self._store.transaction():
                self._store.leak_samples.add(
                    zlib.compress(json.dumps(document).encode()), KEPT_HOURS
                )
            self.unsaved, self.hours_saved = [], self.hours_saved + 1

    def unpack(
        self, hours: Iterable[bytes], now: datetime, after_s: float = -math.inf
    ) -> list[Sample]:
        """For the site's present sensors, and only those that follow each other in time."""
        found, links = [], self._site.network.links
        for body in hours:
            document = json.loads(zlib.decompress(body))
            places = {name: k for k, name in enumerate(document["sensors"])}
            columns = [places.get(sensor.name, -1) for sensor in self.sensors]
            for at_s, values, positions, switched_s in document["rows"]:
                if after_s < at_s <= now.timestamp():
                    known = {name: each for name, each in positions.items() if name in links}
                    values, after_s = np.append(values, np.nan)[columns], at_s
                    found.append(
                        Sample(at_s, values, self._sampler.levels_m(values), known, switched_s)
                    )
        return found

    def _note(self, estimate: Estimate, readings: Readings, switches: Sequence[Switch]) -> None:
        self._switches = [*self._switches, *switches][-100:]
        now_s = estimate.at.timestamp()
        if now_s // EVERY_S == self._last_s // EVERY_S:
            return
        sample = self._sampler.sample(estimate.at, readings, estimate.positions, self._switches)
        self._last_s, self._switches = now_s, []
        is_refilling = estimate.owed_m3 is not None and estimate.owed_m3.any()
        is_disturbed = estimate.hydrants_lps or estimate.mains.shut or is_refilling
        if estimate.supplied.all() and not is_disturbed:
            self.unsaved.append(sample)
            self.on_sample(sample, estimate)
        else:
            self.on_sample(replace(sample, values=np.nan * sample.values), estimate)
