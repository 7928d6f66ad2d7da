"""The local clock and the kinds of day that demand follows."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass
from datetime import UTC, date, datetime, tzinfo

import numpy as np

from simulator_twin.arrays import Flags, Ints
from simulator_twin.network.elements import HOUR_S

SUNDAY = 6
_FIRST_DAY = date(1970, 1, 1).toordinal()


@dataclass(frozen=True, eq=False)
class Calendar:
    zone: tzinfo = UTC
    holidays: Container[date] = frozenset()

    def local_hours(self, times_s: np.ndarray) -> Ints:
        """Hours since 1970 on the local clock. In autumn two real hours share one."""
        # The offset from UTC is looked up once per quarter of an hour, not once per time.
        quarters, quarter_of = np.unique(np.asarray(times_s) // 900, return_inverse=True)
        offsets = [
            datetime.fromtimestamp(900 * q, self.zone).utcoffset() for q in quarters.tolist()
        ]
        seconds = np.array([offset.total_seconds() if offset else 0 for offset in offsets])
        return np.asarray((times_s + seconds[quarter_of]) // HOUR_S, dtype=np.int64)

    def days(self, first: int, count: int) -> tuple[Ints, Flags, Flags]:
        """For `count` days from `first`, in days since 1970: the weekday that each behaves as,
        whether it is a holiday, and whether it is a bridge day.

        A holiday behaves as a Sunday. A bridge day is a working day between two days off.
        """
        dates = [date.fromordinal(_FIRST_DAY + day) for day in range(first - 1, first + count + 1)]
        holiday = np.array([day in self.holidays for day in dates])
        weekdays = np.where(holiday, SUNDAY, [day.weekday() for day in dates])
        free = weekdays >= 5
        return weekdays[1:-1], holiday[1:-1], free[:-2] & ~free[1:-1] & free[2:]
