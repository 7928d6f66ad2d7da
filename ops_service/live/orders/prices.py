"""The prices that have been sent in, laid over the site's tariff."""

from __future__ import annotations

import asyncio
from dataclasses import replace
from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.records.journal import Journal
from ops_service.live.refusals import OrderError
from ops_service.live.workers.request_worker import RequestWorker
from ops_service.planning.costs.price_series import PriceSeries, moment_at, overlay
from ops_service.planning.costs.tariff import Tariff
from ops_service.planning.wording import counted
from ops_service.site.site import Site
from ops_service.store.sent_prices import load_prices, pack_prices, save_prices

PRICES_KEPT = timedelta(days=8)
MOST_KEPT = 250_000
"""Periods. It bounds the memory, at 24 bytes each, and the one write that stores them."""
MOST_UPLOADS_WAITING = 16


class Prices:
    def __init__(self, site: Site, clock: Clock, journal: Journal) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self._site_series = PriceSeries.of(site.tariff.series)
        self._sent = load_prices(journal.store)
        self._adding = asyncio.Lock()
        self.worker = RequestWorker(journal.store, MOST_UPLOADS_WAITING)
        """For uploads alone, so that no queue of history queries keeps prices from a plan."""
        self.tariff: Tariff = replace(site.tariff, series=overlay(self._site_series, self._sent))

    async def add(self, new: PriceSeries, by: str) -> None:
        """Nothing changes until the last step, in which all of it does."""
        async with self._adding:
            sent, packed, series = await self.worker.run(
                _merge, self._site_series, self._sent, new, self._clock() - PRICES_KEPT
            )
            first, last = moment_at(new.starts_us[0]), moment_at(new.ends_us[-1])
            span = f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC"
            with self._journal.store.transaction():
                save_prices(self._journal.store, packed)
                self._journal.audit(by, "prices", "tariff", f"{counted(len(new), 'price')}, {span}")
            self._sent, self.tariff = sent, replace(self._site.tariff, series=series)


def _merge(
    site_series: PriceSeries, old: PriceSeries, new: PriceSeries, oldest: datetime
) -> tuple[PriceSeries, bytes, PriceSeries]:
    """All that has been sent; the same for the store; and the same over the site's own prices."""
    if not len(new.ending_after(oldest)):
        raise OrderError(f"these prices all ended more than {PRICES_KEPT.days} days ago")
    sent = overlay(old, new).ending_after(oldest)
    # A store that holds more already may still have its prices corrected.
    if len(sent) > max(MOST_KEPT, len(old)):
        raise OrderError(
            f"with those already sent that makes {len(sent):,} prices, and the limit is "
            f"{MOST_KEPT:,}; send longer periods, or a shorter time"
        )
    return sent, pack_prices(sent), overlay(site_series, sent) if len(site_series) else sent
