"""The prices that have been sent in, laid over the site's tariff."""

from __future__ import annotations

from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.records.journal import Journal
from ops_service.live.refusals import OrderError
from ops_service.planning.tariff import PricePeriod, Tariff, overlay
from ops_service.site.site import Site

PRICES_KEPT = timedelta(days=8)


class Prices:
    def __init__(self, site: Site, clock: Clock, journal: Journal) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        store = self._store = journal.store
        self._prices = tuple(
            PricePeriod(datetime.fromisoformat(start), datetime.fromisoformat(end), price)
            for start, end, price in store.setting("prices") or ()
        )
        self.tariff: Tariff = site.tariff.with_prices(self._prices)

    def add(self, periods: tuple[PricePeriod, ...], by: str) -> None:
        oldest = self._clock() - PRICES_KEPT
        if all(period.end <= oldest for period in periods):
            raise OrderError(f"these prices all ended more than {PRICES_KEPT.days} days ago")
        prices = tuple(period for period in overlay(self._prices, periods) if period.end > oldest)
        with self._store.transaction():
            self._store.put_setting(
                "prices", [(a.isoformat(), b.isoformat(), price) for a, b, price in prices]
            )
            span = f"{periods[0].start:%Y-%m-%d %H:%M} to {periods[-1].end:%Y-%m-%d %H:%M} UTC"
            self._journal.audit(by, "prices", "tariff", f"{len(periods)} prices, {span}")
        self._prices, self.tariff = prices, self._site.tariff.with_prices(prices)
