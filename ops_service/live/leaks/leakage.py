"""Puts the parts of the live leak watch together."""

from __future__ import annotations

import asyncio
from datetime import timedelta

from ops_service.live.cycle.cycle import Cycle
from ops_service.live.leaks.bursts import Bursts
from ops_service.live.leaks.daily_search import DailySearch
from ops_service.live.leaks.metered_bursts import MeteredBursts
from ops_service.live.leaks.register import LeakRegister
from ops_service.live.leaks.sample_log import SampleLog
from ops_service.live.leaks.twin_entry import TwinEntry
from ops_service.live.records.journal import Journal
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.timekeeper import Timekeeper
from ops_service.site.site import Site
from simulator_twin.estimation.estimate import Estimate


class Leakage:
    def __init__(
        self, site: Site, time: Timekeeper, journal: Journal, live_state: LiveState, cycle: Cycle
    ) -> None:
        self._time, self._journal = time, journal
        register = self.register = LeakRegister(site, time.now, journal)
        self.samples = SampleLog(site, journal.store, live_state)
        metered = MeteredBursts(site, time.now(), journal, live_state, self.samples)
        bursts = Bursts(time.now, journal.store, live_state, register, self.samples, metered)
        self.search = DailySearch(time.now, journal, live_state, register, self.samples)
        self.entry = TwinEntry(live_state, cycle, register, bursts)
        self.parts = bursts, self.search, self.entry
        live_state.on_estimate.append(self._note_figures)

    @property
    def tasks(self) -> list[asyncio.Task[None]]:
        return [part.task for part in self.parts if part.task]

    def shift(self, step: timedelta) -> None:
        if step < timedelta(0):
            self.search.begin_again()
        elif self._time.monotonic:
            self.register.skip(step)

    def _note_figures(self, estimate: Estimate) -> None:
        found_lps = self.register.running_lps
        background_lps = max(estimate.leakage_lps - estimate.pipe_leaks_lps, 0)
        self._journal.figures(
            {"leakage_lps": background_lps + found_lps, "found_leaks_lps": found_lps}
        )
