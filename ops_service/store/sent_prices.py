"""Keeps the prices that were sent in or polled: a compressed setting each, written in one step."""

from __future__ import annotations

import zlib
from datetime import datetime

import numpy as np

from ops_service.planning.costs.price_series import PricePeriod, PriceSeries
from ops_service.store.store import Store

SETTING, JSON_SETTING = "price_series", "prices"
"""Stores of formats 1 and 2 have the second, which is read until new prices replace it."""
POLLED_SETTING, SOURCE_SETTING = "polled_price_series", "polled_price_source"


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
    return _unpack(packed)


def save_polled_prices(store: Store, packed: bytes, source: str) -> None:
    """Within a transaction. `source` stands for where they came from, and how they were read."""
    store.put_binary_setting(POLLED_SETTING, packed)
    store.put_setting(SOURCE_SETTING, source)


def load_polled_prices(store: Store, source: str) -> PriceSeries:
    """Those of another source count for nothing."""
    packed = store.binary_setting(POLLED_SETTING)
    if packed is None or store.setting(SOURCE_SETTING) != source:
        return PriceSeries.of(())
    return _unpack(packed)


def _unpack(packed: bytes) -> PriceSeries:
    steps, lengths, prices = np.frombuffer(zlib.decompress(packed), "<i8").reshape(3, -1)
    starts = np.cumsum(steps)
    return PriceSeries(starts, starts + lengths, prices.view("<f8").copy())
