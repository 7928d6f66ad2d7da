"""The prices in force: those sent in, over those of the file or URL, over the site's tariff."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from ops_service.live.clock import Clock
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.refusals import OrderError
from ops_service.live.workers.request_worker import RequestWorker
from ops_service.planning.costs.price_series import PriceSeries, overlay
from ops_service.planning.costs.tariff import Tariff
from ops_service.site.site import Site
from ops_service.store.database import FILE_NAME
from ops_service.store.sent_prices import (
    load_polled_prices,
    load_prices,
    pack_prices,
    save_polled_prices,
    save_prices,
)
from ops_service.store.store import Store

PRICES_KEPT = timedelta(days=8)
MOST_KEPT = 250_000
"""Periods. It bounds the memory, at 24 bytes each, and the one write that stores them."""
MOST_UPLOADS_WAITING = 16
SOURCE_KEYS = {
    "file", "url", "url_env", "url_file",
    "sheet", "column", "unit", "timezone", "stamped_at", "date_order", "decimal",
}  # fmt: skip
"""If one of these is changed, the prices that were read with it are forgotten."""


def _source_of(site: Site) -> str:
    keys = site.keys.tariff.model_dump_json(include=SOURCE_KEYS, exclude_none=True)
    return hashlib.sha256(f"{site.zone} {keys}".encode()).hexdigest()


def has_stored_prices(site: Site, folder: Path) -> bool:
    """Whether an earlier run has kept any from this site's file or URL."""
    if not (folder / FILE_NAME).exists():
        return False
    with contextlib.closing(Store(folder)) as store:
        return bool(len(load_polled_prices(store, _source_of(site))))


class Prices:
    def __init__(self, site: Site, clock: Clock, journal: Journal) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self._source = _source_of(site)
        self.published = overlay(
            load_polled_prices(journal.store, self._source), site.tariff.series
        )
        """All that the file or the URL has given, the later over the earlier."""
        self._is_stored = False
        self._sent = load_prices(journal.store)
        self._adding = asyncio.Lock()
        self.worker = RequestWorker(journal.store, MOST_UPLOADS_WAITING)
        """For uploads alone, so that no queue of history queries keeps prices from a plan."""
        self.tariff: Tariff = replace(site.tariff, series=overlay(self.published, self._sent))

    async def add(self, new: PriceSeries, by: str) -> None:
        """Nothing changes until the last step, in which all of it does."""
        async with self._adding:
            sent, packed, series = await self.worker.run(
                _merge, self.published, self._sent, new, self._clock() - PRICES_KEPT
            )
            with self._journal.store.transaction():
                save_prices(self._journal.store, packed)
                self._journal.audit(by, "prices", "tariff", new.summary())
            self._sent, self.tariff = sent, replace(self._site.tariff, series=series)

    async def publish(self, new: PriceSeries, name: str, worker: RequestWorker) -> bool:
        """Takes what the file or the URL now says. Returns whether the prices in force change."""
        async with self._adding:
            published, packed, series, is_news, is_felt = await worker.run(
                _merge_published, self.published, self._sent, new, self._clock() - PRICES_KEPT
            )
            if is_news or not self._is_stored:
                with self._journal.store.transaction():
                    save_polled_prices(self._journal.store, packed, self._source)
                    if is_news:
                        self._journal.audit(SERVICE, "prices", name, new.summary())
                self.published, self._is_stored = published, True
                self.tariff = replace(self._site.tariff, series=series)
            return is_felt


def _merge_published(
    old: PriceSeries, sent: PriceSeries, new: PriceSeries, oldest: datetime
) -> tuple[PriceSeries, bytes, PriceSeries, bool, bool]:
    """All that is published; the same for the store; the same under what has been sent; and
    whether the first and the last of these have changed.
    """
    published, whole = overlay(old.ending_after(oldest), new), overlay(old, new)
    if len(published) > MOST_KEPT:
        raise OrderError(
            f"with those read before that makes {len(published):,} prices, and the limit is "
            f"{MOST_KEPT:,}"
        )
    return (
        published,
        pack_prices(published.ending_after(oldest)),
        overlay(published, sent),
        whole.differs_from(old),
        overlay(whole, sent).differs_from(overlay(old, sent)),
    )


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
