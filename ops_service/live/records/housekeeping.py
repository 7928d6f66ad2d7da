"""Sorts the readings and drops what is too old, a little at a time."""

from __future__ import annotations

import asyncio
import contextlib
import sqlite3
from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.records.journal import Journal
from ops_service.site.live_schema import StoreKeys

LEAST_KEPT = timedelta(hours=1)
PAUSE_S = 0.01


class Housekeeping:
    def __init__(self, keys: StoreKeys, clock: Clock, journal: Journal) -> None:
        self._keys, self._clock, self._journal, self._store = keys, clock, journal, journal.store
        self._hours: list[datetime] = []

    async def run(self) -> None:
        while True:
            with contextlib.suppress(sqlite3.Error):  # the control loop tells of a store that fails
                await self.tidy()
            await asyncio.sleep(0.5)

    async def tidy(self) -> None:
        for _ in iter(self._store.readings.sort_some, False):
            await asyncio.sleep(PAUSE_S)
        now = self._clock()
        if not self._hours or abs(now - self._hours[-1]) >= timedelta(hours=1):
            # By the earliest of the last hours, so that a clock that leaps ahead erases nothing.
            self._hours = [*self._hours[-5:], now]
            await self._forget(min(self._hours) - timedelta(days=self._keys.keep_days))
        limit = self._keys.max_megabytes
        if limit is not None and self._store.megabytes() > limit:
            oldest = self._store.oldest_time()
            if oldest is not None and oldest < now - LEAST_KEPT:
                before = min(oldest + max((now - oldest) / 20, LEAST_KEPT / 6), now - LEAST_KEPT)
                await self._forget(before)
                detail = (
                    "the store passed store.max_megabytes; history before "
                    f"{before:%Y-%m-%d %H:%M} UTC is dropped"
                )
                self._journal.remark("retention", "store", detail)

    async def _forget(self, before: datetime) -> None:
        for _ in self._store.forget_before(before):
            await asyncio.sleep(PAUSE_S)
