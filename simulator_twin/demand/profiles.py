"""What demand has usually been at an hour of the day, judged only from the days before."""

from __future__ import annotations

import numpy as np

from simulator_twin.arrays import Floats, Ints

USUAL_STAGES = (("any", 0.9, 0.5), ("kind", 0.85, 0.3), ("weekday", 0.8, 0.5))
"""The group, memory and prior weight of each mean in `usual`. They are part of the forecast model,
whose source `forecasting` gives.
"""


class Profiles:
    """Averages of earlier days, for every day and hour at once.

    `values` has a row per local day and a column per hour, NaN where unknown; so has each result.
    Days are grouped in three ways: all together (`any`), working days and rest days (`kind`), or by
    `weekday`. Every method takes `back`: the newest day to use lies that many before each day.
    """

    def __init__(self, values: Floats, weekdays: Ints, fallback: Floats) -> None:
        self._values, self._fallback = values, fallback
        self.groups = {
            "any": 0 * weekdays,
            "kind": (weekdays >= 5).astype(np.int64),
            "weekday": weekdays,
        }

    def usual(self, back: int) -> Floats:
        """The mean for the same weekday.

        While there are few such days it leans on days of the same kind, then on all days, and last
        on the fallback.
        """
        usual = self._fallback
        for group, memory, prior_weight in USUAL_STAGES:
            usual = self.mean(group, memory, back, usual, prior_weight)
        return usual

    def mean(
        self, group: str, memory: float, back: int, prior: Floats, prior_weight: float = 0.02
    ) -> Floats:
        """The exponentially weighted mean of the earlier days of the same group.

        Each day weighs `memory` times the next, and the newest weighs 1. `prior` counts as one more
        day, of weight `prior_weight`.
        """
        means = prior.copy()
        for days, newest in self._members(group, back):
            known = ~np.isnan(self._values[days])
            sums, weights = (
                _fading_sums(each, memory)[newest]
                for each in (np.nan_to_num(self._values[days]), known.astype(float))
            )
            has = newest >= 0
            means[days[has]] = (sums[has] + prior_weight * prior[days[has]]) / (
                weights[has] + prior_weight
            )
        return means

    def median(self, group: str, count: int, back: int, prior: Floats) -> Floats:
        """Over the latest earlier days of the same group."""
        medians = prior.copy()
        for days, newest in self._members(group, back):
            chosen = newest[:, None] - np.arange(count)
            window = np.sort(
                np.where(chosen[:, :, None] >= 0, self._values[days[chosen.clip(0)]], np.nan),
                axis=1,
            )
            known = (~np.isnan(window)).sum(axis=1, keepdims=True)
            middle = sum(
                np.take_along_axis(window, k.clip(0), 1) for k in ((known - 1) // 2, known // 2)
            )
            medians[days] = np.where(known > 0, middle / 2, prior[days, None])[:, 0]
        return medians

    def _members(self, group: str, back: int) -> list[tuple[Ints, Ints]]:
        """Each group's days and, for each, the place among them of the newest that may be used."""
        labels = self.groups[group]
        found = (np.flatnonzero(labels == label) for label in np.unique(labels))
        return [(days, np.searchsorted(days, days - back, side="right") - 1) for days in found]


def _fading_sums(rows: Floats, memory: float) -> Floats:
    """sums[k] = rows[k] + memory * sums[k - 1], in a few array operations rather than one per row.

    Each round doubles the number of earlier rows that a sum includes.
    """
    sums, reach = rows.copy(), 1
    while reach < len(sums) and memory**reach > 1e-12:
        sums[reach:] = sums[reach:] + memory**reach * sums[:-reach]
        reach *= 2
    return sums
