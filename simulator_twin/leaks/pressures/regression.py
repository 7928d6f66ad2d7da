"""Explains some weeks of periods by the model's errors and the changes that are known, and tests
what one more change would add.

It is a linear regression with normal priors. Each change has a size in each period, which keeps
from one period to the next but for steps with heavy tails, so that it can grow or be repaired.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.leaks.pressures.baseline import Period
from simulator_twin.leaks.pressures.changes import Change
from simulator_twin.leaks.pressures.stretches import DAY_PERIODS

# Chosen by judgement. Sizes are in L/s for a leak, and in usual sudden changes for a device.
USUAL_STEP, WIDE_STEP, NEW_PERIODS, REWEIGHTINGS = 0.12, 1.5, 6, 3
"""A size's usual step in a period. In the newest periods the fit begins with the wide one."""
MISPLACED_SHARE = 0.4
"""The spread of the share of a leak that acts as if it were at each of its `neighbours`."""
STEADY_STEP, REPAIR_SHARE = 0.015, 0.25
"""The step of a steady leak, unless it is a fall by this share of its size."""
NO_LEAK_SPREAD, ANY_SPREAD = 0.4, 1000.0
"""Of a size in one period: where a leak has none, and elsewhere."""
SETTLED_PERIODS, SETTLED_SPREAD = 16 * DAY_PERIODS, 0.05
"""So old a size is held to what it was, or it would drift into the model's errors."""


@dataclass(frozen=True, eq=False)
class Trial:
    """By shape and cause: the likeliest multiple of the shape, and its standard deviation."""

    sizes: Floats
    spreads: Floats

    @property
    def scores(self) -> Floats:
        return self.sizes / self.spreads


class Regression:
    def __init__(self, periods: Sequence[Period], changes: Sequence[Change]) -> None:
        self.periods, self.numbers = periods, np.array([period.number for period in periods])
        self._changes = changes = list(changes)
        self._errors = periods[0].to_errors.shape[1]
        self._lasting = self._errors + sum(len(each.neighbours) for each in changes)
        acts = np.array([self.numbers >= each.first for each in changes], dtype=bool)
        self._acts = acts = acts.reshape(len(changes), len(periods))
        self._places = self._lasting + np.cumsum(acts).reshape(acts.shape) - 1
        """By change and period: the place of its size among the unknowns."""
        count, self._designs = self._lasting + int(acts.sum()), []
        normal, pull = np.diag(1.0 * (np.arange(count) < self._lasting)), np.zeros(count)
        for k, period in enumerate(periods):
            design, own, lasting = self._design(k), self._places[acts[:, k], k], self._lasting
            product, pulls = design.T @ design, period.residuals @ design
            normal[:lasting, :lasting] += product[:lasting, :lasting]
            normal[own, :lasting] = product[lasting:, :lasting]
            normal[np.ix_(own, own)] = product[lasting:, lasting:]
            pull[:lasting] += pulls[:lasting]
            pull[own] = pulls[lasting:]
            self._designs.append(design)
        self._solve(normal, pull)
        self._left = [
            period.residuals - design @ self._values[self._columns(k)]
            for k, (period, design) in enumerate(zip(periods, self._designs, strict=True))
        ]

    @property
    def errors(self) -> Floats:
        return np.asarray(self._values[: self._errors])

    def sizes(self, change: Change) -> dict[int, float]:
        k = self._changes.index(change)
        acts = self._acts[k]
        values = self._values[self._places[k, acts]].tolist()
        return dict(zip(self.numbers[acts].tolist(), values, strict=True))

    def misfits(self) -> Floats:
        """By period: the mean squared residual."""
        return np.array([np.mean(left**2) for left in self._left])

    def score(self, change: Change) -> float:
        """Its size, in standard deviations."""
        k, along = self._changes.index(change), np.zeros(len(self._values))
        path = self._places[k, self._acts[k]]
        along[path] = self._values[path]
        spread = float(np.linalg.norm(solve_triangular(self._factor, along, lower=True)))
        return float(along @ along / max(spread, 1e-12))

    def try_out(self, shapes: Floats, causes: Ints) -> Trial:
        """`shapes` is by shape and period: how a further change's size would go."""
        used, lasting = np.flatnonzero(shapes.any(axis=0)), self._lasting
        shared = np.zeros((len(shapes), len(self._values), len(causes)))
        with_lasting = np.empty((len(used), lasting, len(causes)))
        pulls, alone = np.empty((2, len(used), len(causes)))
        for row, k in enumerate(used.tolist()):
            slopes = self.periods[k].to_causes[:, causes]
            product = self._designs[k].T @ slopes
            with_lasting[row] = product[:lasting]
            shared[:, self._columns(k)[lasting:]] = shapes[:, k, None, None] * product[lasting:]
            pulls[row], alone[row] = self._left[k] @ slopes, (slopes * slopes).sum(axis=0)
        shared[:, :lasting] = np.tensordot(shapes[:, used], with_lasting, 1)
        flat = shared.transpose(1, 0, 2).reshape(len(self._values), -1)
        explained = solve_triangular(self._factor, flat, lower=True, check_finite=False) ** 2
        alone = shapes[:, used] ** 2 @ alone
        precisions = np.maximum(alone - explained.sum(axis=0).reshape(alone.shape), 1e-9)
        return Trial(shapes[:, used] @ pulls / precisions, precisions**-0.5)

    def unrest(self, causes: Ints, used: Flags | bool = True) -> float:
        """The variance of what each day says of these causes, as a multiple of what the noise
        accounts for. It measures what the regression knows nothing of. `used` is by period.
        """
        kept = np.flatnonzero(np.broadcast_to(used, len(self.periods))).tolist()
        slopes = [self.periods[k].to_causes[:, causes] for k in kept]
        days = (self.numbers[-1] - self.numbers[kept]) // DAY_PERIODS
        of_day = np.unique(days)[:, None] == days
        weights = of_day @ np.array([(each**2).sum(axis=0) for each in slopes]) + 1e-12
        pulls = of_day @ np.array([self._left[k] @ s for k, s in zip(kept, slopes, strict=True)])
        scores = (pulls - weights * pulls.sum(axis=0) / weights.sum(axis=0)) / np.sqrt(weights)
        return max(float(np.mean(np.abs(scores))) ** 2 * np.pi / 2, 1.0)

    def _columns(self, period: int) -> Ints:
        return np.append(np.arange(self._lasting), self._places[self._acts[:, period], period])

    def _design(self, k: int) -> Floats:
        period, slopes = self.periods[k], self.periods[k].to_causes
        misplaced = [
            MISPLACED_SHARE
            * each.size_in(period.number)
            * (slopes[:, each.neighbours] - slopes[:, [each.cause]])
            for each in self._changes
        ]
        acting = [each.cause for each in self._changes if period.number >= each.first]
        return np.hstack([period.to_errors, *misplaced, slopes[:, acting]])

    def _solve(self, normal: Floats, pull: Floats) -> None:
        """By reweighted least squares. Only the lower half of `normal` is read."""
        paths, steps, zeros = [], [], []
        for change, acts, places in zip(self._changes, self._acts, self._places, strict=True):
            numbers, path = self.numbers[acts], places[acts]
            sizes = np.array([change.size_in(n) for n in numbers.tolist()])
            is_settled = numbers <= self.numbers[-1] - SETTLED_PERIODS
            normal[path, path] += is_settled / SETTLED_SPREAD**2
            pull[path] += is_settled * sizes / SETTLED_SPREAD**2
            paths.append((change, numbers, path, before := change.size_in(int(numbers[0]) - 1)))
            zeros.append(_holds_at_zero(change, numbers, sizes))
            is_new = numbers > max(change.sizes) - NEW_PERIODS
            variances = _step_variances(change, numbers, np.diff(sizes, prepend=before))
            steps.append(variances + WIDE_STEP**2 * is_new)
        for _ in range(REWEIGHTINGS if paths else 1):
            precision, pulled = normal.copy(), pull.copy()
            for (_, _, path, before), variances, holds in zip(paths, steps, zeros, strict=True):
                precision[path, path] += holds
                precision[path, path] += 1 / variances + np.append(1 / variances[1:], 0)
                precision[path[1:], path[:-1]] -= 1 / variances[1:]
                pulled[path[0]] += before / variances[0]
            self._factor = cholesky(precision, lower=True, overwrite_a=True, check_finite=False)
            self._values = cho_solve((self._factor, True), pulled, check_finite=False)
            zeros = [_holds_at_zero(each, n, self._values[path]) for each, n, path, _ in paths]
            steps = [
                _step_variances(change, numbers, np.diff(self._values[path], prepend=before))
                for change, numbers, path, before in paths
            ]


def _step_variances(change: Change, numbers: Ints, steps: Floats) -> Floats:
    is_held = numbers > (change.steady_from or np.inf)
    if change.last is None:
        is_held &= steps > -REPAIR_SHARE * change.size
    return np.where(is_held, STEADY_STEP**2, (USUAL_STEP**2 + steps**2) / 2)


def _holds_at_zero(change: Change, numbers: Ints, sizes: Floats) -> Floats:
    """Precisions. A leak gives no water, and a repaired one takes next to none. Without these, two
    changes that look alike could grow without bound, and cancel.
    """
    is_repaired = numbers > (change.last or np.inf) + 1
    return np.where(is_repaired | (change.sign * sizes < 0), NO_LEAK_SPREAD, ANY_SPREAD) ** -2
