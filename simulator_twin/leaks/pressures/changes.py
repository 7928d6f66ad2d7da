"""A leak, or another change that the pressures show, and how its size has gone."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.leaks.pressures.stretches import DAY_PERIODS

# Chosen by judgement.
STEADY_PERIODS, SUDDEN_STEADY_PERIODS, STEADY_SHARE = 7 * DAY_PERIODS, 2 * DAY_PERIODS, 0.15
"""A growing leak, or a sudden one, is steady once it changes by under this share in so long."""
REPAIRED_SHARE, REPAIRED_PERIODS = 0.25, 3
"""It has ended once it has been under this share of its greatest size for so long."""
BEGUN_SHARE = 0.15


@dataclass(eq=False)
class Change:
    """Sizes are in L/s for a leak, and in usual sudden changes for a device."""

    cause: int
    """Its column of `Period.to_causes`."""
    sign: int
    """1 for a leak, -1 for the repair of one that was never seen, and 0 for a device."""
    first: int
    """The number of the first period in which it may act."""
    sizes: dict[int, float]
    """By the number of the period, in order."""
    neighbours: list[int] = field(default_factory=list)
    """Other causes near it. They allow for its being misplaced, which would else leave a residual
    that looks like one more leak.
    """
    steady_from: int | None = None
    """From this period on it grows no more, so that a further rise nearby is a new leak."""
    last: int | None = None
    """The number of its last period, once it has been repaired. It still has a size after that,
    near 0, since part of it may have passed for an error of the model.
    """

    @property
    def is_leak(self) -> bool:
        return self.sign > 0

    def size_in(self, number: int) -> float:
        """The latest that is known, for a period that has not been fitted."""
        if number < self.first:
            return 0.0
        if number in self.sizes:
            return self.sizes[number]
        return self.sizes.get(max((n for n in self.sizes if n < number), default=number), 0.0)

    @property
    def size(self) -> float:
        """Over about the last day. A fall that may prove to be its repair does not count yet."""
        numbers = [n for n in self.sizes if self.last is None or n <= self.last]
        recent = [self.sizes[n] for n in numbers[-DAY_PERIODS - REPAIRED_PERIODS :]]
        running = [size for size in recent if size >= 0.6 * max(recent)]
        return float(np.median(running[-DAY_PERIODS:] or recent))

    @property
    def began(self) -> int:
        has_begun = self._course >= BEGUN_SHARE * self._course[: 2 * STEADY_PERIODS].max()
        return list(self.sizes)[int(has_begun.argmax())]

    @property
    def is_growing(self) -> bool:
        """It has not yet become steady, and it took days to reach its size."""
        course = self._course[list(self.sizes).index(self.began) :]
        early = course[1 : DAY_PERIODS + 1] if len(course) > 1 else course
        return self.steady_from is None and bool(early.mean() < 0.7 * course[-DAY_PERIODS:].mean())

    def review(self) -> None:
        """Of a leak: notes whether it has become steady, or has ended."""
        course, numbers = self._course, list(self.sizes)
        if self.last is not None or len(course) <= REPAIRED_PERIODS or course.max() <= 0:
            return
        if course[-REPAIRED_PERIODS:].max() < REPAIRED_SHARE * course.max():
            self.last = numbers[np.flatnonzero(course >= REPAIRED_SHARE * course.max())[-1]]
            self.steady_from = self.last + 2
        elif self.steady_from is None:
            periods = STEADY_PERIODS if self.is_growing else SUDDEN_STEADY_PERIODS
            halves = [each.mean() for each in np.array_split(course[-periods:], 2)]
            is_level = 2 * abs(halves[1] - halves[0]) < STEADY_SHARE * halves[0]
            if is_level and numbers[-1] - self.began >= periods:
                self.steady_from = numbers[-periods // 2]

    @property
    def _course(self) -> Floats:
        return np.array(list(self.sizes.values()))
