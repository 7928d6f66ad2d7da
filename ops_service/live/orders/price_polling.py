"""Watches the site's price file, or polls its URL, beside the control loop."""

from __future__ import annotations

import asyncio
import sqlite3
from collections.abc import Callable

from connectors.files.text import FileError
from ops_service.live.orders.prices import Prices
from ops_service.live.records.journal import Journal
from ops_service.live.refusals import OrderError
from ops_service.live.timekeeper import Timekeeper
from ops_service.live.workers.pools import WorkerError
from ops_service.live.workers.request_worker import RequestWorker
from ops_service.planning.costs.price_series import PriceSeries
from ops_service.site.price_source import PriceFile, PriceUrl, price_source
from ops_service.site.site import Site

FILE_MINUTES, URL_MINUTES = 0.25, 15.0
"""The defaults of tariff.poll_minutes."""
STILL_S = 5.0
"""A changed file is read once it has stayed the same for so long."""
FIRST_RETRY_S = 60.0
"""After a failure. It doubles, up to the usual interval."""


class PricePolling:
    def __init__(self, site: Site, time: Timekeeper, journal: Journal, prices: Prices) -> None:
        self._time, self._journal, self._prices = time, journal, prices
        self._source = price_source(site)
        usual = FILE_MINUTES if site.keys.tariff.file else URL_MINUTES
        self._every_s = 60 * (site.keys.tariff.poll_minutes or usual)
        self._worker = RequestWorker(journal.store)
        """Its own, so that a slow server keeps no upload waiting."""
        self._due_s = time.steady_s()
        self._retry_s = FIRST_RETRY_S
        self._seen: tuple[int, ...] | None = None
        self._taken: tuple[int, ...] | None = None
        self._ends_its_lines = False
        self.name = "tariff.file" if site.keys.tariff.file else "tariff.url"
        self.problem: str | None = None
        """Why the last poll gave no prices."""
        self.task: asyncio.Task[None] | None = None

    @property
    def is_running(self) -> bool:
        return self.task is not None and not self.task.done()

    def tick(self, on_change: Callable[[], None]) -> None:
        """Starts a poll if one is due, and does not wait for it."""
        if self._source and not self.is_running and self._time.steady_s() >= self._due_s:
            self._due_s = self._time.steady_s() + self._every_s
            self.task = asyncio.create_task(self._poll(self._source, on_change))

    async def _poll(self, source: PriceFile | PriceUrl, on_change: Callable[[], None]) -> None:
        try:
            if isinstance(source, PriceUrl):
                await self._ask(source, on_change)
            elif not await self._look(source, on_change):
                self._come_back_in(STILL_S)
                return
        except FileError as error:
            self._fail(str(error))
        except (OrderError, WorkerError, sqlite3.Error) as error:
            self._fail(f"{self.name}: {error}")
        except Exception as error:  # its text might hold the address
            self._fail(f"{self.name}: it could not be read ({type(error).__name__})")
        else:
            if self.problem:
                self._journal.remark("prices_restored", self.name, "it can be read again")
            self.problem, self._retry_s = None, FIRST_RETRY_S

    async def _ask(self, source: PriceUrl, on_change: Callable[[], None]) -> None:
        """One day's failure does not keep the other day's prices out."""
        failures = []
        for k, day in enumerate(source.days(self._time.now())):
            try:
                if found := await self._worker.run(source.read, day, k > 0):
                    await self._take(found.series, on_change)
            except FileError as error:
                failures.append(error)
        if failures:
            raise failures[0]
        if not len(self._prices.published.ending_after(self._time.now())):
            raise OrderError("it answers, but all its prices are in the past")

    async def _look(self, source: PriceFile, on_change: Callable[[], None]) -> bool:
        """False while the file is being written."""
        version = await asyncio.to_thread(source.version)
        if version == self._taken:
            return True
        is_still, self._seen = self._seen in (None, version), version
        found = await self._worker.run(source.read, version) if is_still else None
        if found is None:
            return False
        if found.ends_mid_line and self._ends_its_lines:  # 81.20 may have been cut to 8
            raise FileError(
                f"{self.name}: it ends in the middle of a line, unlike before, so it may be half "
                "written; if it is whole, end its last line"
            )
        await self._take(found.series, on_change)
        self._taken, self._ends_its_lines = version, found.ends_mid_line is False
        return True

    async def _take(self, series: PriceSeries, on_change: Callable[[], None]) -> None:
        if await self._prices.publish(series, self.name, self._worker):
            on_change()

    def _fail(self, problem: str) -> None:
        if problem != self.problem:
            self._journal.remark("prices_failed", self.name, f"{problem}; the known prices stay")
        self.problem = problem
        self._come_back_in(self._retry_s)
        self._retry_s = min(2 * self._retry_s, self._every_s)

    def _come_back_in(self, seconds: float) -> None:
        self._due_s = min(self._due_s, self._time.steady_s() + seconds)
