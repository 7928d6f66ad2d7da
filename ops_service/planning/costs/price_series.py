"""Market prices through time, as arrays, so that years of them are quick to search and to send."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ops_service.planning.wording import counted
from simulator_twin.arrays import Floats, Ints

_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)


def microseconds(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def moment_at(us: int) -> datetime:
    return _EPOCH + int(us) * _MICROSECOND


class PricePeriod(NamedTuple):
    start: datetime
    end: datetime
    per_kwh: float


@dataclass(frozen=True, eq=False)
class PriceSeries:
    """Periods in order, of which none overlaps the next."""

    starts_us: Ints
    ends_us: Ints
    per_kwh: Floats

    @classmethod
    def of(cls, periods: Iterable[PricePeriod]) -> PriceSeries:
        if isinstance(periods, PriceSeries):
            return periods
        rows = list(periods)
        return cls(
            np.array([microseconds(row.start) for row in rows], dtype=np.int64),
            np.array([microseconds(row.end) for row in rows], dtype=np.int64),
            np.array([row.per_kwh for row in rows], dtype=float),
        )

    def __len__(self) -> int:
        return len(self.per_kwh)

    def __iter__(self) -> Iterator[PricePeriod]:
        for start, end, price in zip(self.starts_us, self.ends_us, self.per_kwh, strict=True):
            yield PricePeriod(moment_at(start), moment_at(end), float(price))

    @cached_property
    def mean_per_kwh(self) -> float:
        return float(self.per_kwh.mean())

    def at(self, times_us: Ints) -> Floats:
        """NaN where no period holds the time."""
        if not len(self):
            return np.full(len(times_us), np.nan)
        k = np.searchsorted(self.starts_us, times_us, side="right") - 1
        return np.where((k >= 0) & (times_us < self.ends_us[k]), self.per_kwh[k], np.nan)

    def edges_us(self, from_us: int, periods: int) -> Ints:
        """The starts and ends of so many periods, from the last that has begun by then."""
        first = max(int(np.searchsorted(self.starts_us, from_us, side="right")) - 1, 0)
        return np.append(self.starts_us[first:][:periods], self.ends_us[first:][:periods])

    def summary(self) -> str:
        first, last = moment_at(self.starts_us[0]), moment_at(self.ends_us[-1])
        return f"{counted(len(self), 'price')}, {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC"

    def differs_from(self, other: PriceSeries) -> bool:
        """At any time, however the two are cut into periods."""
        edges = np.concatenate([self.starts_us, self.ends_us, other.starts_us, other.ends_us])
        return not np.array_equal(self.at(edges), other.at(edges), equal_nan=True)

    def ending_after(self, moment: datetime) -> PriceSeries:
        kept = self.ends_us > microseconds(moment)
        return PriceSeries(self.starts_us[kept], self.ends_us[kept], self.per_kwh[kept])


def overlay(old: Iterable[PricePeriod], new: Iterable[PricePeriod]) -> PriceSeries:
    """The new prices, with the old ones wherever the new have none. Both are in order."""
    under, over = PriceSeries.of(old), PriceSeries.of(new)
    edges = np.unique(
        np.concatenate([under.starts_us, under.ends_us, over.starts_us, over.ends_us])
    )
    starts, ends = edges[:-1], edges[1:]
    prices = under.at(starts)
    shows = ~np.isnan(prices) & np.isnan(over.at(starts))
    starts = np.append(starts[shows], over.starts_us)
    order = np.argsort(starts)
    return PriceSeries(
        starts[order],
        np.append(ends[shows], over.ends_us)[order],
        np.append(prices[shows], over.per_kwh)[order],
    )
