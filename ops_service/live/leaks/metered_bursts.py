"""Records the districts' hourly water balances, and tells the twin of the bursts in them."""

from __future__ import annotations

from collections import defaultdict
from datetime import datetime, timedelta

import numpy as np

from ops_service.live.leaks.sample_log import SampleLog
from ops_service.live.records.journal import Journal
from ops_service.live.sensing.live_state import LiveState
from ops_service.site.site import Site
from ops_service.store.records import Point
from simulator_twin.arrays import Floats
from simulator_twin.demand.bursts import DEMAND_HOURS, Burst
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.leaks.balance.district_bursts import DistrictBursts
from simulator_twin.leaks.samples import Sample


class MeteredBursts:
    def __init__(
        self, site: Site, now: datetime, journal: Journal, live_state: LiveState, samples: SampleLog
    ) -> None:
        self._journal, self._live_state = journal, live_state
        given = site.model, samples.sensors, samples.districts, live_state.twin.calendar
        self._watch = DistrictBursts(*given, site.keys.twin.min_burst_lps)
        self._series = [f"district/{each.name}/hourly_lps" for each in samples.districts]
        self._recall(now)
        samples.on_sample = self._take

    def ending(self) -> list[Burst]:
        return self._watch.bursts(only_ending=True)

    def _recall(self, now: datetime) -> None:
        hours: dict[datetime, Floats] = defaultdict(lambda: np.full(len(self._series), np.nan))
        since = now - timedelta(hours=DEMAND_HOURS)
        for k, name in enumerate(self._series):
            for point in self._journal.store.points("estimate", name, since, now):
                hours[point.at][k] = point.value
        for hour in sorted(hours):
            self._watch.learn(hour, hours[hour])
        self._live_state.twin.set_metered_bursts(self._watch.bursts())

    def _take(self, sample: Sample, estimate: Estimate) -> None:
        self._watch.network = self._live_state.site.network
        if ended := self._watch.add(sample, estimate.suspects.keys() - estimate.doubted):
            hour, used_lps = ended
            for k in np.flatnonzero(np.isfinite(used_lps)).tolist():
                point = Point("estimate", self._series[k], hour, float(used_lps[k]))
                self._journal.note(point, is_exact=True)
            self._live_state.twin.set_metered_bursts(self._watch.bursts())
