"""Sorts the readings and drops what is too old, a little at a time."""

from __future__ import annotations

import asyncio
import contextlib
import math
import sqlite3
from datetime import datetime, timedelta

from ops_service.live.records.journal import Journal
from ops_service.live.timekeeper import Timekeeper
from ops_service.site.schema.service import StoreKeys
from ops_service.store.store import SWITCHES_KEPT

LEAST_KEPT = timedelta(hours=1)
MOST_AT_ONCE = timedelta(days=1)
"""Of history, for the size cap, so that a wrong clock cannot make it drop more than it must."""
PAUSE_S = 0.01


class Housekeeping:
    def __init__(self, keys: StoreKeys, time: Timekeeper, journal: Journal) -> None:
        self._keys, self._time, self._journal, self._store = keys, time, journal, journal.store
        self._aged_s = -math.inf

    async def run(self) -> None:
        while True:
            with contextlib.suppress(sqlite3.Error):  # the control loop tells of a store that fails
                await self.tidy()
            await asyncio.sleep(0.5)

    async def tidy(self) -> None:
        for _ in iter(self._store.readings.sort_some, False):
            await asyncio.sleep(PAUSE_S)
        if self._time.steady_s() - self._aged_s >= 3600:
            self._aged_s = self._time.steady_s()
            await self._forget(self._time.ago(timedelta(days=self._keys.keep_days)))
        limit = self._keys.max_megabytes
        if limit is not None and self._store.megabytes() > limit:
            oldest, newest = self._store.oldest_time(), self._time.ago(LEAST_KEPT)
            if oldest is not None and oldest < newest:
                part = min(max((newest - oldest) / 20, LEAST_KEPT / 6), MOST_AT_ONCE)
                before = min(oldest + part, newest)
                await self._forget(before)
                detail = (
                    "the store passed store.max_megabytes; history before "
                    f"{before:%Y-%m-%d %H:%M} UTC is dropped"
                )
                self._journal.remark("retention", "store", detail)

    async def _forget(self, before: datetime) -> None:
        # The guard counts starts and run times from the last days' switches.
        keep_starts = before > self._time.ago(SWITCHES_KEPT)
        for _ in self._store.forget_before(before, keep_starts):
            await asyncio.sleep(PAUSE_S)
