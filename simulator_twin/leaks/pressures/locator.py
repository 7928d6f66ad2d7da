"""Ranks the pipes by how well a leak on each would explain the pressures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.leaks.pressures.baseline import FAILURES, Baseline, Period
from simulator_twin.leaks.pressures.changes import Change
from simulator_twin.leaks.pressures.discovery import FOUND_AT_SCORE, STEP_AGES
from simulator_twin.leaks.pressures.regression import Regression
from simulator_twin.leaks.pressures.stretches import DAY_PERIODS, PERIOD_S
from simulator_twin.network.graph.distances import PipeDistances

# Chosen by judgement, with simulated leaks in L-Town in view; see docs/reference/benchmarks.md.
MOST_SCORE, OTHERS_SHARE = 20.0, 0.3
"""However strong a leak's signal, the model's errors let it say no more of its place than one with
so many standard deviations. This share of each other leak's signal adds to those errors.
"""
MOST_BURST_SCORE = 8.0
"""The same for a burst that has run for only hours."""
BURST_PRIORS, DEVICE_SPREAD = (0.6, 0.25, 0.15), 2.0
"""What a burst alarm is taken for at first: a leak, more demand, or a change in a device. The
spread of that is in usual sudden changes.
"""
ELSEWHERE_SHARE = 1e-3
"""How much less likely a burst is outside the district whose balance shows it."""
NEIGHBOURS, NEAR_M, LIKELY_PIPES = 6, 350, 50
SIZE_DOUBT = 0.3
"""Of a size that the night flow or the burst watch gives."""


class Sighting(NamedTuple):
    share_seen: float
    """Of the pipes: on which the pressures would have shown such a leak by themselves."""
    probabilities: Floats
    """By link."""


class Locator:
    def __init__(self, baseline: Baseline) -> None:
        self._baseline, self.pipes = baseline, baseline.unknowns.pipes
        self.distances = PipeDistances(baseline.network)

    def apart_m(self, cause: int) -> Floats:
        """From this one to each pipe. It may be infinite past NEAR_M."""
        return np.asarray(self.distances.between(self.pipes[[cause]], NEAR_M)[0, self.pipes])

    def place(self, leak: Change, whole: Regression, others: Sequence[Change]) -> Floats | None:
        """Tries every pipe with its sizes, moves it to the best, and returns each link's
        probability. `whole` is the fit with it and the other changes.
        """
        shape = np.array([max(leak.size_in(number), 0) for number in whole.numbers.tolist()])
        if not shape.any():
            return None
        causes = np.arange(len(self.pipes))
        trial = Regression(whole.periods, others).try_out(shape[None], causes)
        scores, best = trial.scores[0].clip(0), int(trial.scores.argmax())
        beside = sum((each.size / max(leak.size, 0.1)) ** 2 for each in others if each.is_leak)
        doubt = (scores[best] / MOST_SCORE) ** 2 * (1 + OTHERS_SHARE**2 * beside)
        doubt += whole.unrest(np.argsort(scores)[-LIKELY_PIPES:])
        factor = float(np.clip(trial.sizes[0, best], 0.5, 2))
        leak.cause, leak.sizes = best, {n: factor * size for n, size in leak.sizes.items()}
        return self._by_link(causes, scores**2 / doubt / 2)

    def neighbours(self, cause: int, periods: Sequence[Period]) -> list[int]:
        """The pipes nearby that look least like this one and like each other."""
        near, found = np.flatnonzero(self.apart_m(cause) <= NEAR_M), []
        slopes = np.vstack([each.to_causes[:, [cause, *near]] for each in periods[-DAY_PERIODS:]])
        unlike = slopes[:, 1:] - slopes[:, :1]
        for _ in range(min(NEIGHBOURS, len(near) - 1)):
            sizes = np.linalg.norm(unlike, axis=0)
            found.append(int(near[k := sizes.argmax()]))
            direction = unlike[:, k] / max(sizes[k], 1e-12)
            unlike = unlike - np.outer(direction, direction @ unlike)
        return found

    def look_for(
        self, fit: Regression, links: Ints, size_lps: float, seconds: float
    ) -> Sighting | None:
        """A leak so large and so old on one of these pipes, of which the night flow tells."""
        causes = np.flatnonzero(np.isin(self.pipes, links))
        shape = fit.numbers > fit.numbers[-1] - min(seconds / PERIOD_S, max(STEP_AGES))
        if not (len(causes) and shape.any()):
            return None
        trial = fit.try_out(1.0 * shape[None], causes)
        spreads = trial.spreads[0] * fit.unrest(causes) ** 0.5
        return Sighting(
            float(np.mean(size_lps > FOUND_AT_SCORE * spreads)),
            self._by_link(causes, _odds_of_size(trial.sizes[0], spreads, size_lps)),
        )

    def place_burst(
        self, fit: Regression, is_leaking: Flags, size_lps: float, within: Flags
    ) -> Floats:
        """Each link's probability. The rest is the probability that all the consumers drew more, or
        that a sensor, a pump or a valve has changed. `is_leaking` is by period, and `within` says
        by link where the burst is thought to be.
        """
        pipes, causes = len(self.pipes), np.arange(fit.periods[0].to_causes.shape[1])
        trial = fit.try_out(is_leaking[None].astype(float), causes)
        doubt = 1 + (np.abs(trial.scores).max() / MOST_BURST_SCORE) ** 2
        sizes, spreads = trial.sizes[0], trial.spreads[0] * doubt**0.5
        odds = _odds_of_size(sizes[:pipes], spreads[:pipes], size_lps)
        gains = (DEVICE_SPREAD / spreads[pipes:]) ** 2
        rivals = ((sizes / spreads)[pipes:] ** 2 * gains / (1 + gains) - np.log1p(gains)) / 2
        priors = np.where(within[self.pipes], 1, ELSEWHERE_SHARE)
        lengths_m = priors * (self._baseline.network.lengths_m[self.pipes] + 1)
        of_kinds = [
            logsumexp(odds, b=lengths_m / lengths_m.sum()),
            0.0,
            logsumexp(rivals, b=1 / len(rivals)),
        ]
        share = softmax(np.log(BURST_PRIORS) + of_kinds)[0]
        return np.asarray(max(share, 1e-6) * self._by_link(causes[:pipes], odds + np.log(priors)))

    def best_gauge(
        self, period: Period, probabilities: Mapping[str, float], size_lps: float
    ) -> str | None:
        """The junction whose pressure depends most on which of these pipes leaks."""
        baseline, network = self._baseline, self._baseline.network
        stretch = max(period.stretches, key=lambda each: len(each.times_s))
        leaks_lps = (size_lps * (self.pipes == network.links[pipe]) for pipe in probabilities)
        try:
            states = [baseline.comparer.solve(stretch, 0, baseline.draws @ q) for q in leaks_lps]
        except FAILURES:
            return None
        heads_m = np.array([state.field("heads")[0, network.junctions] for state in states])
        weights = np.array([*probabilities.values()])
        spreads = weights @ (heads_m - np.average(heads_m, axis=0, weights=weights)) ** 2
        return network.node_ids[network.junctions[spreads.argmax()]] if spreads.max() > 0 else None

    def _by_link(self, causes: Ints, odds: Floats) -> Floats:
        """Probabilities, from the logarithms of likelihoods. A longer pipe is likelier to leak."""
        lengths_m, links = self._baseline.network.lengths_m, self.pipes[causes]
        probabilities = np.zeros(len(lengths_m))
        probabilities[links] = softmax(odds + np.log(lengths_m[links] + 1))
        return probabilities


def _odds_of_size(sizes_lps: Floats, spreads_lps: Floats, known_lps: float) -> Floats:
    """The logarithm of the odds on each fit, for a leak whose size is roughly known."""
    variances = spreads_lps**2 + (SIZE_DOUBT * known_lps) ** 2
    odds = (sizes_lps / spreads_lps) ** 2 - (sizes_lps - known_lps) ** 2 / variances
    return np.asarray((odds - np.log(variances / spreads_lps**2)) / 2)
