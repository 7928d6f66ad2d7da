"""Keeps the prices that have been sent in: one compressed setting, written in one short step."""

from __future__ import annotations

import zlib
from datetime import datetime

import numpy as np

from ops_service.planning.costs.price_series import PricePeriod, PriceSeries
from ops_service.store.store import Store

SETTING, JSON_SETTING = "price_series", "prices"
"""Stores of formats 1 and 2 have the second, which is read until new prices replace it."""


def pack_prices(series: PriceSeries) -> bytes:
    """Three columns of eight bytes a period. Times go as differences, which mostly repeat."""
    steps, lengths = np.diff(series.starts_us, prepend=0), series.ends_us - series.starts_us
    columns = steps.astype("<i8"), lengths.astype("<i8"), series.per_kwh.astype("<f8")
    return zlib.compress(b"".join(column.tobytes() for column in columns))


def save_prices(store: Store, packed: bytes) -> None:
    """Within a transaction."""
    store.put_binary_setting(SETTING, packed)
    store.remove_setting(JSON_SETTING)


def load_prices(store: Store) -> PriceSeries:
    if (packed := store.binary_setting(SETTING)) is None:
        return PriceSeries.of(
            PricePeriod(datetime.fromisoformat(start), datetime.fromisoformat(end), price)
            for start, end, price in store.setting(JSON_SETTING) or ()
        )
    steps, lengths, prices = np.frombuffer(zlib.decompress(packed), "<i8").reshape(3, -1)
    starts = np.cumsum(steps)
    return PriceSeries(starts, starts + lengths, prices.view("<f8").copy())
