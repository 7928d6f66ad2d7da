"""Follows the changes that the pressures show: adds new ones, places leaks, and drops the spent."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.leaks.pressures.baseline import Baseline
from simulator_twin.leaks.pressures.changes import Change
from simulator_twin.leaks.pressures.discovery import LEAST_BEFORE, find_change
from simulator_twin.leaks.pressures.locator import NEAR_M, Locator
from simulator_twin.leaks.pressures.night_rows import NightLoss
from simulator_twin.leaks.pressures.regression import Regression
from simulator_twin.leaks.pressures.stretches import DAY_PERIODS, Stretch
from simulator_twin.leaks.pressures.window import Window

# Chosen by judgement.
MOST_CHANGES, MOST_NEW = 12, 2
"""That are followed at once, and that one search adds."""
PLACED_FOR_PERIODS = 8 * DAY_PERIODS
"""For so long after it was found, a leak is placed anew each day."""
NEEDED_AT_SCORE = 3.5
"""A young change is dropped if its size is within so many standard deviations of none."""


class PressureWatch:
    def __init__(self, baseline: Baseline, district_of_links: Ints, districts: int) -> None:
        self.changes: list[Change] = []
        self.probabilities: dict[Change, Floats] = {}
        """Of each leak, by link."""
        self.locator = Locator(baseline)
        devices = np.full(len(baseline.unknowns.devices), -1)
        district_of = np.append(district_of_links[self.locator.pipes], devices)
        self._window = Window(baseline, district_of == np.arange(districts)[:, None], self.changes)
        self._found_in: dict[Change, int] = {}
        self.fit: Regression | None = None
        """The latest."""

    def link_of(self, leak: Change) -> int:
        return int(self.locator.pipes[leak.cause])

    def search(
        self,
        new: Sequence[tuple[int, Sequence[Stretch]]],
        nights: Mapping[int, Sequence[NightLoss]],
    ) -> None:
        """Both are by the numbers of periods."""
        window, self._window.nights = self._window, nights
        if not window.extend(new) or len(window.periods) <= LEAST_BEFORE:
            return
        with contextlib.suppress(np.linalg.LinAlgError):
            self.fit = fit = self._with_changes_revised(window.fit())
            for leak in [each for each in self.changes if each.is_leak]:
                leak.review()
                if (
                    leak.last is None
                    and fit.numbers[-1] - self._found_in[leak] <= PLACED_FOR_PERIODS
                ):
                    self._place(leak, fit)
            window.correct_if_due(fit)
        for change in list(filter(self._is_absorbed, self.changes)):
            self._drop(change)

    def _with_changes_revised(self, fit: Regression) -> Regression:
        for turn in range(MOST_NEW if len(self.changes) < MOST_CHANGES else 0):
            if (change := find_change(fit, len(self.locator.pipes), not turn)) is None:
                break
            self._follow(change)
            fit = self._window.fit()
        young = (each for each in self.changes if each.first - fit.numbers[0] >= LEAST_BEFORE)
        if (least := min(young, key=fit.score, default=None)) and fit.score(
            least
        ) < NEEDED_AT_SCORE:
            self._drop(least)
            return self._window.fit()
        return fit

    def _follow(self, change: Change) -> None:
        if known := self._same_as(change):
            numbers = sorted({*known.sizes, *change.sizes})
            known.sizes = {n: known.size_in(n) + change.size_in(n) for n in numbers}
            known.first, change = min(known.first, change.first), known
        else:
            self.changes.append(change)
        self._found_in[change] = self._window.periods[-1].number
        if change.sign:
            change.neighbours = self.locator.neighbours(change.cause, self._window.periods)

    def _same_as(self, change: Change) -> Change | None:
        """A leak so near that the change is its growth or its repair."""
        if not change.sign:
            return None
        apart_m = self.locator.apart_m(change.cause)
        near = [
            leak
            for leak in self.changes
            if leak.is_leak and leak.last is None and apart_m[leak.cause] <= NEAR_M
            if change.sign < 0 or leak.steady_from is None
        ]
        return min(near, key=lambda leak: apart_m[leak.cause], default=None)

    def _place(self, leak: Change, fit: Regression) -> None:
        others = [each for each in self.changes if each is not leak]
        if (probabilities := self.locator.place(leak, fit, others)) is not None:
            self.probabilities[leak] = probabilities
            leak.neighbours = self.locator.neighbours(leak.cause, self._window.periods)

    def _is_absorbed(self, change: Change) -> bool:
        """Once it is older than the window, all but a running leak is one of the model's errors."""
        ended = change.last if change.is_leak else self._found_in[change]
        return ended is not None and ended < self._window.periods[0].number

    def _drop(self, change: Change) -> None:
        self.changes.remove(change)
        self.probabilities.pop(change, None)
        del self._found_in[change]
