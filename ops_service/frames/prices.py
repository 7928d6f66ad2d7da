"""Gives a site the prices in a Series or a DataFrame."""

from __future__ import annotations

from dataclasses import replace
from datetime import tzinfo
from typing import get_args

import numpy as np
import pandas as pd

from connectors.files.price_times import StampedAt, spans_between
from connectors.files.prices import MAX_PERIODS, PER_KWH, PriceUnit, named_unit
from ops_service.frames.time_series import (
    as_frame,
    as_numbers,
    as_times,
    in_utc,
    timed_values,
    with_time_index,
)
from ops_service.planning.costs.price_series import PricePeriod
from ops_service.site.schema.tariff import TariffKeys
from ops_service.site.site import Site


def with_prices(
    site: Site,
    prices: pd.Series | pd.DataFrame,
    *,
    unit: PriceUnit | None = None,
    stamped_at: StampedAt = "start",
) -> Site:
    """A copy of the site, with these prices in place of its price file or URL."""
    if unit not in (None, *PER_KWH):
        raise ValueError(f"unit: give one of {', '.join(PER_KWH)}, not {unit!r}")
    if stamped_at not in get_args(StampedAt):
        raise ValueError(f"stamped_at: give start or end, not {stamped_at!r}")
    frame = as_frame(prices, "prices")
    if len(frame) > MAX_PERIODS:
        raise ValueError(f"prices: there are {len(frame)}; the limit is {MAX_PERIODS}")
    if isinstance(frame.index, pd.IntervalIndex):
        frame = frame.assign(start=frame.index.left, end=frame.index.right)
    has_ends = {"start", "end"} <= set(frame.columns)
    values = frame.drop(columns=["start", "end"]) if has_ends else with_time_index(frame, "prices")
    if values.shape[1] != 1:
        names = ", ".join(map(repr, values.columns))
        raise ValueError(f"prices: pass the one column that holds them, of {names}")
    if has_ends:
        periods = _between(frame["start"], frame["end"], as_numbers(values, "prices"), site.zone)
    else:
        column = timed_values(values, site.zone, "prices").iloc[:, 0]
        spans = spans_between(list(column.index.to_pydatetime()), stamped_at == "end")
        periods = [PricePeriod(*s, value) for s, value in zip(spans.values(), column, strict=True)]
    factor = PER_KWH[unit or named_unit(str(values.columns[0])) or "per_kwh"]
    series = tuple(
        each._replace(per_kwh=factor * each.per_kwh)
        for each in periods
        if not np.isnan(each.per_kwh)
    )
    if not series:
        raise ValueError("prices: all are missing")
    old = site.keys.tariff
    tariff = TariffKeys(
        hourly=old.hourly,
        currency=old.currency,
        surcharge_per_kwh=old.surcharge_per_kwh,
        peak_charge_per_kw=old.peak_charge_per_kw or 0.0,  # the network's goes with its prices
    )
    return replace(site, keys=site.keys.model_copy(update={"tariff": tariff}), price_series=series)


def _between(
    starts: pd.Series, ends: pd.Series, values: pd.DataFrame, zone: tzinfo
) -> list[PricePeriod]:
    known = values.notna().to_numpy()[:, 0]
    first, last = (
        in_utc(values[known].set_axis(as_times(pd.Index(each[known]), "prices")), zone, "prices")
        for each in (starts, ends)
    )
    rows = zip(
        first.index.to_pydatetime(), last.index.to_pydatetime(), first.iloc[:, 0], strict=True
    )
    periods = sorted({PricePeriod(*row) for row in rows})
    for period, following in zip(periods, [*periods[1:], None], strict=False):
        if period.end <= period.start or (following and following.start < period.end):
            raise ValueError(
                f"prices: the one from {period.start.isoformat()} ends before it starts or "
                "overlaps the next"
            )
    return periods
