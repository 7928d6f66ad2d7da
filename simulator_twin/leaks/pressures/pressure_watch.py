"""Looks each day for one more change that would explain the pressures, and follows those it has.

A change may be a leak on any pipe, the repair of one that was never seen, or a step in a gauge, a
meter, a pump or a valve. It may be sudden or growing, and have begun in the last two weeks.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.leaks.districts import District
from simulator_twin.leaks.pressures.baseline import FAILURES, Baseline, Period
from simulator_twin.leaks.pressures.changes import Change
from simulator_twin.leaks.pressures.regression import Regression, Trial
from simulator_twin.leaks.pressures.stretches import DAY_PERIODS, PERIOD_S, Stretch, stretches_of
from simulator_twin.leaks.samples import Sample
from simulator_twin.leaks.search_area import PipeDistances
from simulator_twin.network.model import Model

# Chosen by judgement, with simulated leaks in L-Town in view; see docs/reference/benchmarks.md.
FIRST_PERIODS, WINDOW_PERIODS, LEAST_BEFORE = 3 * DAY_PERIODS, 20 * DAY_PERIODS, 2 * DAY_PERIODS
"""Of the first fit; of each search; and of those that must come before any change."""
STEP_AGES, GROWTH_AGES = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 36, 52), (8, 14, 24, 36, 52)
"""In periods: how long ago a sudden or a growing change is tried to have begun."""
LEAST_ODDS, FOUND_AT_SCORE = 9.0, 7.0
"""The logarithm of the odds on a change at which it is followed, and the standard deviations by
which a leak then about stands out.
"""
USUAL_LEAK_LPS, DEVICE_SHARE = 3.0, 0.3
"""Before any reading: the spread of a leak's size, and the share of changes that are no leak."""
SCREENED_PIPES, MOST_CHANGES, MOST_NEW = 120, 12, 2
PLACED_FOR_PERIODS = 8 * DAY_PERIODS
"""For so long after it was found, a leak is placed anew each day."""
MOST_SCORE, OTHERS_SHARE = 20.0, 0.3
"""However strong a leak's signal, the model's errors let it say no more of its place than one with
so many standard deviations. This share of each other leak's signal adds to those errors.
"""
NEIGHBOURS, NEIGHBOURS_WITHIN_M = 6, 350
OUTDATED_LPS, MOST_SOLVED_AGAIN = 1.0, 12
"""A period is solved again if the leaks that it was solved with are so far out."""
NEEDED_AT_SCORE = 3.5
"""A young change is dropped if its size is within so many standard deviations of none."""
CORRECTED_EVERY_PERIODS = 7 * DAY_PERIODS
SIZE_DOUBT = 0.3
"""Of a size that the night flow gives."""


class Sighting(NamedTuple):
    share_seen: float
    """Of the pipes: on which the pressures would have shown such a leak by themselves."""
    probabilities: Floats
    """By link."""


class PressureWatch:
    def __init__(
        self, model: Model, sensors: Sequence[Sensor], districts: Sequence[District], zone: tzinfo
    ) -> None:
        self._given, self.distances = (
            (model, sensors, districts, zone),
            PipeDistances(model.network),
        )
        self.baseline: Baseline | None = None
        self.changes: list[Change] = []
        self.probabilities: dict[Change, Floats] = {}
        """Of each leak, by link."""
        self.periods: list[Period] = []
        self._samples: list[Sample] = []
        self._waiting: list[tuple[int, list[Stretch]]] = []
        self._found_in: dict[Change, int] = {}
        self._solved_with: dict[int, dict[Change, float]] = {}
        """By the number of a period: each leak's flow, near which its equations are exact."""
        self._corrected_in = 0
        self._last_fit: Regression | None = None

    def add(self, sample: Sample) -> None:
        """It only gathers. All the work is in `search`."""
        if self._samples and sample.at_s // PERIOD_S != self._samples[0].at_s // PERIOD_S:
            number = int(self._samples[0].at_s // PERIOD_S)
            self._waiting.append((number, stretches_of(self._samples)))
            self._samples = []
        self._samples.append(sample)

    @property
    def leaks(self) -> list[Change]:
        return [change for change in self.changes if change.is_leak]

    def link_of(self, leak: Change) -> int:
        assert self.baseline is not None
        return int(self.baseline.unknowns.pipes[leak.cause])

    def look_for(self, links: Ints, size_lps: float, seconds: float) -> Sighting | None:
        """A leak so large and so old on one of these pipes, of which the night flow tells."""
        if self.baseline is None or (fit := self._last_fit) is None:
            return None
        causes = np.flatnonzero(np.isin(self.baseline.unknowns.pipes, links))
        shape = fit.numbers > fit.numbers[-1] - min(seconds / PERIOD_S, max(STEP_AGES))
        if not (len(causes) and shape.any()):
            return None
        trial = fit.try_out(1.0 * shape[None], causes)
        spreads, doubt_lps = trial.spreads[0] * fit.unrest(causes) ** 0.5, SIZE_DOUBT * size_lps
        variances = spreads**2 + doubt_lps**2
        odds = (trial.sizes[0] / spreads) ** 2 - (trial.sizes[0] - size_lps) ** 2 / variances
        return Sighting(
            float(np.mean(size_lps > FOUND_AT_SCORE * spreads)),
            self._by_link(causes, (odds - np.log(variances / spreads**2)) / 2),
        )

    def best_gauge(self, probabilities: Mapping[str, float], size_lps: float) -> str | None:
        """The junction whose pressure depends most on which of these pipes leaks."""
        assert self.baseline is not None
        baseline, network = self.baseline, self.baseline.network
        stretch = max(self.periods[-1].stretches, key=lambda each: len(each.times_s))
        causes = np.searchsorted(baseline.unknowns.pipes, [network.links[p] for p in probabilities])
        every = np.arange(len(baseline.unknowns.pipes))
        try:
            heads_m = np.array(
                [
                    baseline.comparer.solve(stretch, 0, draws).field("heads")[0, network.junctions]
                    for draws in (baseline.draws @ (size_lps * (every == k)) for k in causes)
                ]
            )
        except FAILURES:
            return None
        weights = np.array([*probabilities.values()])
        spreads = weights @ (heads_m - np.average(heads_m, axis=0, weights=weights)) ** 2
        return network.node_ids[network.junctions[spreads.argmax()]] if spreads.max() > 0 else None

    def search(self) -> None:
        if not self._take_waiting() or len(self.periods) <= LEAST_BEFORE:
            return
        now = self.periods[-1].number
        with contextlib.suppress(np.linalg.LinAlgError):
            fit = self._fit_exactly()
            for turn in range(MOST_NEW):
                if len(self.changes) >= MOST_CHANGES or not self._find_one(fit, not turn):
                    break
                fit = self._fit_exactly()
            if needless := [each for each in self.changes if self._is_needless(each, fit)]:
                self._drop(min(needless, key=fit.score))
                fit = self._fit()
            for leak in self.leaks:
                leak.review()
                if leak.last is None and now - self._found_in[leak] <= PLACED_FOR_PERIODS:
                    self._place(leak, fit)
            if now - self._corrected_in >= CORRECTED_EVERY_PERIODS and self.baseline:
                self.baseline.correct(fit.errors)
                self._corrected_in = now
        for change in list(filter(self._is_absorbed, self.changes)):
            self._drop(change)

    def _take_waiting(self) -> bool:
        """Returns whether there is a new period."""
        if self.baseline is None and len(self._waiting) >= FIRST_PERIODS:
            self._waiting = self._waiting[-FIRST_PERIODS - DAY_PERIODS :]
            with contextlib.suppress(*FAILURES):
                self.baseline = Baseline(*self._given, [each for _, each in self._waiting])
                self._corrected_in = self._waiting[0][0]
        if self.baseline is None:
            return False
        new = [self._solve(*each) for each in self._waiting]
        self.periods = [*self.periods, *filter(None, new)][-WINDOW_PERIODS:]
        self._solved_with = {each.number: self._solved_with[each.number] for each in self.periods}
        self._waiting = []
        return any(new)

    def _solve(self, number: int, stretches: Sequence[Stretch]) -> Period | None:
        assert self.baseline is not None
        by_pipe = np.zeros(len(self.baseline.unknowns.pipes))
        self._solved_with[number] = {leak: max(leak.size_in(number), 0) for leak in self.leaks}
        for leak, lps in self._solved_with[number].items():
            by_pipe[leak.cause] += lps
        return self.baseline.period(number, stretches, by_pipe)

    def _fit(self) -> Regression:
        fit = self._last_fit = Regression(self.periods, self.changes)
        for change in self.changes:
            change.sizes |= fit.sizes(change)
        return fit

    def _fit_exactly(self) -> Regression:
        """A large leak, or its repair, takes the network far from where it was solved."""
        fit = self._fit()
        return self._fit() if self._solve_again() else fit

    def _find_one(self, fit: Regression, may_fall: bool) -> bool:
        """A few pipes show the best shape, and all are then tried with that."""
        assert self.baseline is not None
        pipes, count = len(self.baseline.unknowns.pipes), self.periods[0].to_causes.shape[1]
        ages = len(self.periods) - np.arange(len(self.periods))
        oldest = len(self.periods) - LEAST_BEFORE
        shapes = np.array(
            [1.0 * (ages <= age) for age in STEP_AGES if age <= oldest]
            + [np.clip(1 - (ages - 1) / age, 0, 1) ** 2 for age in GROWTH_AGES if age <= oldest]
        )
        few = np.append(np.arange(0, pipes, -(-pipes // SCREENED_PIPES)), np.arange(pipes, count))
        odds = self._odds(fit.try_out(shapes, few), few < pipes, may_fall)
        if odds.max() < LEAST_ODDS / 2:
            return False
        shape, causes = shapes[odds.max(axis=1).argmax()], np.arange(count)
        trial = fit.try_out(shape[None], causes)
        cause = int(self._odds(trial, causes < pipes, may_fall).argmax())
        unrest = fit.unrest(np.array([cause]), shape == 0)
        odds = self._odds(trial, causes < pipes, may_fall, unrest)[0]
        if logsumexp(odds) < LEAST_ODDS:
            return False
        kinds = np.where(causes < pipes, np.sign(trial.sizes[0]), 0)
        kind = max((1, 0, -1), key=lambda each: logsumexp(np.where(kinds == each, odds, -np.inf)))
        cause = int(np.where(kinds == kind, odds, -np.inf).argmax())
        first = max(int(shape.nonzero()[0][0]) - DAY_PERIODS, 1)
        sizes = zip(fit.numbers.tolist(), (trial.sizes[0, cause] * shape).tolist(), strict=True)
        self._follow(Change(cause, kind, int(fit.numbers[first]), dict([*sizes][first:])))
        return True

    def _follow(self, change: Change) -> None:
        assert self.baseline is not None
        if known := self._same_as(change):
            numbers = sorted({*known.sizes, *change.sizes})
            known.sizes = {n: known.size_in(n) + change.size_in(n) for n in numbers}
            known.first, change = min(known.first, change.first), known
        else:
            self.changes.append(change)
        self._found_in[change] = self.periods[-1].number
        if change.cause < len(self.baseline.unknowns.pipes):
            self._move(change, change.cause)

    def _same_as(self, change: Change) -> Change | None:
        """A leak so near that the change is its growth or its repair."""
        if not change.sign:
            return None
        apart_m = self.distances.between(np.array([self.link_of(change)]), NEIGHBOURS_WITHIN_M)[0]
        running = (leak for leak in self.leaks if leak.last is None)
        near = [
            leak
            for leak in running
            if apart_m[self.link_of(leak)] <= NEIGHBOURS_WITHIN_M
            and (change.sign < 0 or leak.steady_from is None)
        ]
        return min(near, key=lambda leak: apart_m[self.link_of(leak)], default=None)

    def _odds(self, trial: Trial, is_pipe: Flags, may_fall: bool, unrest: float = 1.0) -> Floats:
        """Their logarithms, by shape and cause."""
        assert self.baseline is not None
        unknowns = self.baseline.unknowns
        gains = (np.where(is_pipe, USUAL_LEAK_LPS, 1) / trial.spreads) ** 2 / unrest
        shares = np.where(
            is_pipe, (1 - DEVICE_SHARE) / len(unknowns.pipes), DEVICE_SHARE / len(unknowns.devices)
        )
        scores = np.where(is_pipe & (not may_fall), trial.scores.clip(0), trial.scores)
        return np.asarray(
            scores**2 / unrest * gains / (1 + gains) / 2 - np.log1p(gains) / 2 + np.log(shares)
        )

    def _place(self, leak: Change, whole: Regression) -> None:
        """Takes it out, and tries every pipe with its sizes."""
        assert self.baseline is not None
        pipes = self.baseline.unknowns.pipes
        fit = Regression(self.periods, [each for each in self.changes if each is not leak])
        shape = np.array([max(leak.size_in(number), 0) for number in fit.numbers.tolist()])
        if not shape.any():
            return
        trial = fit.try_out(shape[None], np.arange(len(pipes)))
        scores, best = trial.scores[0].clip(0), int(trial.scores.argmax())
        others = sum(
            (each.size / max(leak.size, 0.1)) ** 2 for each in self.leaks if each is not leak
        )
        doubt = whole.unrest(np.argsort(scores)[-50:]) + (scores[best] / MOST_SCORE) ** 2 * (
            1 + OTHERS_SHARE**2 * others
        )
        self.probabilities[leak] = self._by_link(np.arange(len(pipes)), scores**2 / doubt / 2)
        factor = float(np.clip(trial.sizes[0, best], 0.5, 2))
        leak.sizes = {number: factor * size for number, size in leak.sizes.items()}
        self._move(leak, best)

    def _by_link(self, causes: Ints, odds: Floats) -> Floats:
        """Probabilities, from the logarithms of likelihoods. A longer pipe is likelier to leak."""
        assert self.baseline is not None
        lengths_m, links = self.baseline.network.lengths_m, self.baseline.unknowns.pipes[causes]
        probabilities = np.zeros(len(lengths_m))
        probabilities[links] = softmax(odds + np.log(lengths_m[links] + 1))
        return probabilities

    def _move(self, leak: Change, cause: int) -> None:
        """Its neighbours are the pipes nearby that look least like it and like each other."""
        assert self.baseline is not None
        pipes = self.baseline.unknowns.pipes
        apart_m = self.distances.between(pipes[[cause]], NEIGHBOURS_WITHIN_M)[0, pipes]
        near = np.flatnonzero(apart_m <= NEIGHBOURS_WITHIN_M)
        slopes = np.vstack([each.to_causes[:, [cause, *near]] for each in self.periods[-4:]])
        unlike = slopes[:, 1:] - slopes[:, :1]
        leak.cause, leak.neighbours = cause, []
        for _ in range(min(NEIGHBOURS, len(near) - 1)):
            sizes = np.linalg.norm(unlike, axis=0)
            leak.neighbours.append(int(near[k := sizes.argmax()]))
            direction = unlike[:, k] / max(sizes[k], 1e-12)
            unlike = unlike - np.outer(direction, direction @ unlike)

    def _solve_again(self) -> bool:
        """Returns whether any period was outdated."""
        outdated = [k for k, period in enumerate(self.periods) if self._is_outdated(period)]
        for k in outdated[-MOST_SOLVED_AGAIN:]:
            old = self.periods[k]
            self.periods[k] = self._solve(old.number, old.stretches) or old
        return bool(outdated)

    def _is_outdated(self, period: Period) -> bool:
        solved = self._solved_with[period.number]
        gaps = [max(c.size_in(period.number), 0) - solved.get(c, 0) for c in self.leaks]
        gaps += [lps for change, lps in solved.items() if change not in self.changes]
        return bool(np.abs(gaps).max(initial=0) > OUTDATED_LPS)

    def _is_needless(self, change: Change, fit: Regression) -> bool:
        """Later readings have explained it otherwise."""
        is_young = change.first - self.periods[0].number >= LEAST_BEFORE
        return is_young and fit.score(change) < NEEDED_AT_SCORE

    def _is_absorbed(self, change: Change) -> bool:
        """Once it is older than the window, all but a running leak is one of the model's errors."""
        ended = change.last if change.is_leak else self._found_in[change]
        return ended is not None and ended < self.periods[0].number

    def _drop(self, change: Change) -> None:
        self.changes.remove(change)
        self.probabilities.pop(change, None)
        del self._found_in[change]
