"""The last weeks' periods, kept exact for the leaks that are known, and their regression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from simulator_twin.arrays import Flags
from simulator_twin.leaks.pressures.baseline import Baseline, Period
from simulator_twin.leaks.pressures.changes import Change
from simulator_twin.leaks.pressures.night_rows import NightLoss, with_nights
from simulator_twin.leaks.pressures.regression import Regression
from simulator_twin.leaks.pressures.stretches import DAY_PERIODS, Stretch

# Chosen by judgement.
WINDOW_PERIODS = 20 * DAY_PERIODS
OUTDATED_LPS, MOST_SOLVED_AGAIN = 1.0, 12
"""A period is solved again if a leak that it was solved with is so far out."""
WORST_USUAL_MISFIT, MOST_REWEIGHINGS = 1.8, 3
"""A period's mean squared residual, over the median of all, beyond which its weight falls."""
CORRECTED_EVERY_PERIODS = 45 * DAY_PERIODS


class Window:
    def __init__(self, baseline: Baseline, causes_in: Flags, changes: Sequence[Change]) -> None:
        """`causes_in` is by district and cause. The caller keeps `changes` up to date."""
        self._baseline, self._causes_in, self._changes = baseline, causes_in, changes
        self.periods: list[Period] = []
        self.nights: Mapping[int, Sequence[NightLoss]] = {}
        """By the number of a period, as are the next two."""
        self._solved_with: dict[int, dict[Change, float]] = {}
        self._weights: dict[int, float] = {}
        self._corrected_in: int | None = None

    def extend(self, new: Sequence[tuple[int, Sequence[Stretch]]]) -> bool:
        """Returns whether any of them could be solved."""
        solved = [self._solve(*each) for each in new]
        self.periods = [*self.periods, *filter(None, solved)][-WINDOW_PERIODS:]
        self._solved_with = {each.number: self._solved_with[each.number] for each in self.periods}
        return any(solved)

    def fit(self) -> Regression:
        """It updates the changes' sizes. A large leak, or its repair, takes the network far from
        where it was solved, so such periods are solved again.
        """
        fit = self._reweighted_fit()
        outdated = [k for k, period in enumerate(self.periods) if self._is_outdated(period)]
        self._solve_again(outdated[-MOST_SOLVED_AGAIN:])
        return self._reweighted_fit() if outdated else fit

    def correct_if_due(self, fit: Regression) -> None:
        """All is solved again, as two models' equations differ enough to pass for a change."""
        self._corrected_in = self._corrected_in or self.periods[0].number
        if self.periods[-1].number - self._corrected_in >= CORRECTED_EVERY_PERIODS:
            self._baseline.correct(fit.errors[: self.periods[0].to_errors.shape[1]])
            self._solve_again(range(len(self.periods)))
            self._corrected_in = self.periods[-1].number

    def _reweighted_fit(self) -> Regression:
        """A period that fits far worse than most, as in a fire, is given less weight."""
        for _ in range(MOST_REWEIGHINGS):
            weights = np.array([self._weights.get(each.number, 1.0) for each in self.periods])
            periods = [
                with_nights(p.weighted(weight), self.nights.get(p.number, ()), self._causes_in)
                for p, weight in zip(self.periods, weights, strict=True)
            ]
            fit = Regression(periods, self._changes)
            for change in self._changes:
                change.sizes |= fit.sizes(change)
            misfits = fit.misfits() / weights
            due = np.minimum(WORST_USUAL_MISFIT * max(np.median(misfits), 1) / (misfits + 1e-9), 1)
            self._weights = dict(zip(fit.numbers.tolist(), due.tolist(), strict=True))
            if np.abs(np.log(due / weights)).max() < 1:
                break
        return fit

    def _leaks_lps(self, number: int) -> dict[Change, float]:
        return {each: max(each.size_in(number), 0) for each in self._changes if each.is_leak}

    def _solve(self, number: int, stretches: Sequence[Stretch]) -> Period | None:
        by_pipe = np.zeros(len(self._baseline.unknowns.pipes))
        self._solved_with[number] = self._leaks_lps(number)
        for leak, lps in self._solved_with[number].items():
            by_pipe[leak.cause] += lps
        return self._baseline.period(number, stretches, by_pipe)

    def _solve_again(self, places: Sequence[int]) -> None:
        for k in places:
            old = self.periods[k]
            self.periods[k] = self._solve(old.number, old.stretches) or old

    def _is_outdated(self, period: Period) -> bool:
        then, now = self._solved_with[period.number], self._leaks_lps(period.number)
        return any(abs(now.get(k, 0) - then.get(k, 0)) > OUTDATED_LPS for k in then | now)
