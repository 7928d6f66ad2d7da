"""The answers of the savings routes. They are made in the worker for queries."""

from __future__ import annotations

from datetime import datetime, timedelta

from pydantic_core import to_json

from ops_service.reports.savings_report import savings_csv, savings_report
from ops_service.savings.totals import Period, Savings, savings
from ops_service.site.site import Site
from ops_service.store.store import Store


def savings_between(
    store: Store, site: Site, first: datetime, last: datetime, by: Period
) -> Savings:
    """Of the hours that begin from `first` on, and before `last`."""
    rows = store.savings.between(first, last - timedelta(milliseconds=1))
    return savings(site.network, site.zone, rows, by)


def savings_as(
    store: Store, form: str, site: Site, first: datetime, last: datetime, by: Period
) -> bytes:
    found = savings_between(store, site, first, last, by)
    if form == "json":
        return to_json(found)
    return (savings_csv(found) if form == "csv" else savings_report(found, site)).encode()
