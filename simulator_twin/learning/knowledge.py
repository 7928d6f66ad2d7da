"""All that has been learned of a network, and how new spans add to it.

The last two or three days are fitted afresh each time. Older spans are folded into the prior, in
which their weight fades, so that wear is followed. After a sudden change, all before it is
folded and the prior forgets that one parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.demand.bursts import Burst
from simulator_twin.learning import shut_pipes
from simulator_twin.learning.changes import (
    CONVINCING,
    LEAST_BEFORE_LEAK_S,
    PUMP_KINDS,
    RIVAL,
    Change,
    likely_changes,
    likely_leak,
)
from simulator_twin.learning.equations import Guess, Problem, hours_of
from simulator_twin.learning.fit import Belief, Fit, Scatter, fit
from simulator_twin.learning.parameters import Parameters
from simulator_twin.learning.sensor_faults import (
    Faults,
    faulty_places,
    latest_spans_of,
    without_sensors,
)
from simulator_twin.learning.spans import Span
from simulator_twin.network.elements import DAY_S, HOUR_S
from simulator_twin.network.model import Model

# Chosen by judgement.
KEPT_S, LONGEST_WINDOW_S = 48 * HOUR_S, 73 * HOUR_S
"""Once the spans cover the second, those before the first are folded."""
MEMORY_S = 4 * DAY_S
"""The time constant with which the weight of folded spans fades. What no parameter stands for
repeats each day, so many days must not count as much more than a few. A value that is well known
still lasts for weeks with no readings.
"""
UNUSUAL_FOR_S = 44 * HOUR_S
"""Nothing is learned from an extra draw until it has lasted so long."""
REVISABLE_S = 20 * HOUR_S
"""For so long, each fit explains a change anew, with the evidence that has come since."""
SAME_EVENT_S = 12 * HOUR_S
"""A change so near to the start of a burst may be what was taken for it."""
MOST_CHANGES_AT_ONCE, CHANGES_KEPT = 3, 50
SENSOR_BENEFIT = 2.0
"""The logarithm of the odds on a sensor. Where the readings cannot tell, the model is kept."""
SHUT_PENALTY = 12.0
"""The logarithm of the odds against a given pipe's being shut."""
ROUGH_SPREADS = 2.5
"""A patch with so many standard deviations of extra friction may hold a shut valve."""
MOST_SLOPES, MOST_SPANS_AN_HOUR = 4e6, 4
"""A fit takes the longest spans of each hour: so many, or fewer to keep within so many slopes."""


@dataclass(frozen=True, eq=False)
class Knowledge:
    prior: Belief
    """From the spans that are folded."""
    belief: Belief
    scatter: Scatter
    pump_states: Floats
    """By pump: its usual flow and head at full speed, and its mean power. NaN if it has not run."""
    hours: Ints
    """Those that were last fitted, counted from 1970."""
    departures: Floats
    lag_s: int = 0
    shut_pipes: tuple[str, ...] = ()
    folded_until_s: float = 0.0
    folded_hours: int = 0
    unusual_since_s: float | None = None
    """When an extra draw began, if one is keeping the latest spans out."""
    changes: tuple[Change, ...] = ()
    mistaken_burst: Burst | None = None
    """One that the latest change has explained away."""
    mended: Faults = field(default_factory=dict)
    """Those that stood until this fit."""
    before: Knowledge | None = None
    """What the next fit starts from, while the latest change may yet be explained otherwise."""

    @staticmethod
    def first(parameters: Parameters) -> Knowledge:
        zones, pumps = len(parameters.model.zones), len(parameters.model.network.pumps)
        return Knowledge(
            Belief(parameters.mean, parameters.covariance),
            Belief(0 * parameters.mean, parameters.covariance),
            Scatter.first(len(parameters.sensors), zones),
            np.full((pumps, 3), np.nan),
            np.zeros(0, dtype=np.int64),
            np.zeros((0, zones)),
        )

    @property
    def hours_seen(self) -> int:
        return self.folded_hours + len(self.hours)

    def model(self, parameters: Parameters) -> Model:
        if not self.hours_seen:
            return parameters.model
        return parameters.model_at(self.belief.mean, self.lag_s, self.shut_pipes)


def learn(problem: Problem, known: Knowledge, spans: Sequence[Span]) -> Knowledge:
    """Raises SolverError or LinAlgError if the spans cannot be fitted.

    A faulty sensor may have drifted to where it is, which no step explains. So a first fit judges
    the sensors, and all else is fitted again without the faulty ones. Once such a verdict is past
    revising, only the sensor's latest readings say whether it has been mended.
    """
    parameters, names = problem.parameters, problem.parameters.names
    standing = _faults(parameters, known)
    revisable_from_s = spans[-1].end_s - REVISABLE_S if spans else 0
    settled = {k: c for k, c in standing.items() if not c or c.at_s <= revisable_from_s}
    sound = without_sensors(parameters, spans, settled)
    first = _learn(problem, known, sound)
    # Each fit finds a fault anew, which keeps the time at which it was first found.
    found = _faults(parameters, first) | {
        k: c for k, c in standing.items() if _last_change(first, names[k]) not in (None, c)
    }
    out = {k: standing.get(k, change) for k, change in found.items()} | settled
    learned = first
    if out.keys() != settled.keys():
        learned = _learn(problem, known, without_sensors(parameters, spans, out))
    mean, covariance = learned.belief.mean.copy(), learned.belief.covariance.copy()
    for k in out:
        verdict = _judged(problem, learned, spans, k) if k in settled else first.belief
        verdict = verdict or known.belief
        mean[k], covariance[k], covariance[:, k] = verdict.mean[k], 0, 0
        covariance[k, k] = verdict.covariance[k, k]
    faults = faulty_places(parameters, mean)
    changes = [each for each in learned.changes if each not in standing.values()]
    changes += [each for k, each in out.items() if each and k in faults and each not in changes]
    return replace(
        learned,
        belief=Belief(mean, covariance),
        changes=tuple(sorted(changes, key=lambda each: each.at_s)),
        mended={k: change for k, change in out.items() if k not in faults},
    )


def _judged(problem: Problem, known: Knowledge, spans: Sequence[Span], place: int) -> Belief | None:
    """With one sensor's error free to fit its latest readings. None if it has none."""
    if not (latest := latest_spans_of(problem.parameters, spans, place)):
        return None
    covariance = known.belief.covariance.copy()
    covariance[place, place] += problem.parameters.change_spreads[place] ** 2
    start = replace(known, prior=Belief(known.belief.mean, covariance))
    return _fit(problem, start, latest).belief


def _faults(parameters: Parameters, known: Knowledge) -> Faults:
    places = faulty_places(parameters, known.belief.mean)
    return {k: _last_change(known, parameters.names[k]) for k in places}


def _last_change(known: Knowledge, name: tuple[str, str]) -> Change | None:
    return next((each for each in known.changes[::-1] if (each.kind, each.element) == name), None)


def _learn(problem: Problem, known: Knowledge, spans: Sequence[Span]) -> Knowledge:
    known = known.before or known
    spans = _thinned(problem.parameters, [s for s in spans if s.start_s >= known.folded_until_s])
    if not spans:
        return known
    if spans[-1].end_s - spans[0].start_s > LONGEST_WINDOW_S:
        known, spans = _fold(problem, known, spans, (spans[-1].end_s - KEPT_S) // HOUR_S * HOUR_S)
    solved, unusual_since_s = _fit(problem, known, spans), None
    ended_s = spans[-1].end_s
    start, revisable_from_s = known, ended_s - REVISABLE_S
    for attempt in range(MOST_CHANGES_AT_ONCE):
        known = _with_fit(known, spans, solved)
        changes = likely_changes(problem, solved)
        first_s = spans[0].start_s + (1 if known.folded_hours else LEAST_BEFORE_LEAK_S)
        leak = likely_leak(problem, solved, max(first_s, ended_s - UNUSUAL_FOR_S))
        if leak and leak[1] > max((each.odds for each in changes), default=0):
            spans, unusual_since_s = [span for span in spans if span.start_s < leak[0]], leak[0]
            solved = _fit(problem, known, spans)
            continue
        if not changes:
            if not attempt and _may_have_a_shut_pipe(problem.parameters, known):
                solved = _try_shut_pipes(problem, known, spans, solved, solved)
            break
        change = changes[0]
        earlier = [span for span in spans if span.start_s < change.at_s]
        if change.is_a_draw and earlier and spans[-1].end_s - change.at_s < UNUSUAL_FOR_S:
            spans, unusual_since_s = earlier, change.at_s
            solved = _fit(problem, known, spans)
            continue
        before, spans = _fold(problem, known, spans, change.at_s)
        plain = _fit(problem, before, spans) if earlier else solved
        rivals = [_released(problem.parameters, before, each) for each in changes]
        known, released = min(
            ((each, _fit(problem, each, spans)) for each in rivals),
            key=lambda pair: (
                pair[1].cost - SENSOR_BENEFIT * (pair[0].changes[-1].suspect == "sensor")
            ),
        )
        solved = _try_shut_pipes(problem, before, spans, plain, released)
        known = known if solved is released else before
    known = replace(_with_fit(known, spans, solved), unusual_since_s=unusual_since_s)
    news_s = [each.at_s for each in known.changes if each not in start.changes]
    news_s += [known.folded_until_s] * (known.shut_pipes != start.shut_pipes)
    return replace(known, before=start if max(news_s, default=0) > revisable_from_s else None)


def learn_if_a_pump(
    problem: Problem, known: Knowledge, spans: Sequence[Span], burst: Burst
) -> Knowledge:
    """While a burst alarm stands. `known` itself, unless a pump that has lost delivery since about
    then explains the spans far better than any draw: its tank would suffer only while it runs.
    """
    parameters = problem.parameters
    spans = _thinned(parameters, [s for s in spans if s.start_s >= known.folded_until_s])
    sound = without_sensors(parameters, spans, _faults(parameters, known))
    changes = likely_changes(problem, _fit(problem, known, sound)) if spans else []
    if not changes or changes[0].suspect != "pump" or changes[0].size > 0:
        return known
    since_s, rival = (
        burst.since.timestamp(),
        max((each.odds for each in changes[1:]), default=RIVAL),
    )
    if changes[0].odds - rival < CONVINCING or abs(changes[0].at_s - since_s) > SAME_EVENT_S:
        return known
    learned = learn(problem, replace(known, before=None), spans)
    news = [each.suspect for each in learned.changes if each not in known.changes]
    if news[:1] != ["pump"] or learned.unusual_since_s is not None:
        return known
    return replace(learned, mistaken_burst=burst)


def _thinned(parameters: Parameters, spans: Sequence[Span]) -> list[Span]:
    slopes = len(parameters) * len(parameters.sensors) * len(hours_of(spans))
    count = int(np.clip(MOST_SLOPES // max(slopes, 1), 1, MOST_SPANS_AN_HOUR))
    kept = []
    for _, of_hour in groupby(spans, key=lambda span: span.hour):
        longest = sorted(of_hour, key=lambda span: span.start_s - span.end_s)[:count]
        kept += sorted(longest, key=lambda span: span.start_s)
    return kept


def _fit(problem: Problem, known: Knowledge, spans: Sequence[Span]) -> Fit:
    before = dict(zip(known.hours.tolist(), known.departures, strict=True))
    none = np.zeros(known.departures.shape[1])
    departures = np.array([before.get(hour, none) for hour in hours_of(spans).tolist()])
    guess = Guess(known.belief.mean, departures, known.lag_s, known.shut_pipes)
    return fit(problem, spans, known.prior, guess, known.scatter)


def _with_fit(known: Knowledge, spans: Sequence[Span], solved: Fit) -> Knowledge:
    states = np.nan_to_num(solved.equations.pump_states)
    seconds = np.array([span.end_s - span.start_s + 1 for span in spans])
    running = seconds[:, None] * (states[:, :, 2] > 0)
    usual = np.einsum("sp,spk->pk", running, states) / np.maximum(running.sum(axis=0), 1)[:, None]
    usual[:, 2] = seconds @ states[:, :, 2] / seconds.sum()
    idle = known.pump_states * [1, 1, 0]
    return replace(
        known,
        belief=solved.belief,
        scatter=solved.scatter,
        pump_states=np.where(running.any(axis=0)[:, None], usual, idle),
        hours=hours_of(spans),
        departures=solved.guess.departures,
        lag_s=solved.guess.lag_s,
        shut_pipes=solved.guess.shut_pipes,
    )


def _fold(
    problem: Problem, known: Knowledge, spans: Sequence[Span], until_s: float
) -> tuple[Knowledge, list[Span]]:
    """Takes the spans before a time into the prior, and returns the rest."""
    old = [span for span in spans if span.start_s < until_s]
    if not old:
        return known, list(spans)
    solved = _fit(problem, known, old)
    kept = np.exp(-(until_s - old[0].start_s) / MEMORY_S)
    belief, first = solved.belief, problem.parameters
    learned, plain = (
        kept * np.linalg.inv(belief.covariance),
        (1 - kept) * np.linalg.inv(first.covariance),
    )
    covariance = np.linalg.inv(learned + plain)
    prior = Belief(
        covariance @ (learned @ belief.mean + plain @ first.mean), (covariance + covariance.T) / 2
    )
    folded = replace(
        known,
        prior=prior,
        scatter=solved.scatter,
        folded_until_s=until_s,
        folded_hours=known.folded_hours + len(hours_of(old)),
    )
    return folded, list(spans[len(old) :])


def _released(parameters: Parameters, known: Knowledge, change: Change) -> Knowledge:
    covariance = known.prior.covariance.copy()
    for kind in PUMP_KINDS if change.suspect == "pump" else [change.kind]:
        if (k := parameters.places.get((kind, change.element))) is not None:
            covariance[k, k] += parameters.change_spreads[k] ** 2
    changes = (*known.changes, change)[-CHANGES_KEPT:]
    return replace(known, prior=Belief(known.prior.mean, covariance), changes=changes)


def _may_have_a_shut_pipe(parameters: Parameters, known: Knowledge) -> bool:
    spreads = np.sqrt(parameters.covariance.diagonal())
    rough = (known.belief.mean / spreads)[parameters.frictions].max(initial=0) > ROUGH_SPREADS
    return bool(rough or known.shut_pipes)


def _try_shut_pipes(
    problem: Problem, known: Knowledge, spans: Sequence[Span], plain: Fit, best: Fit
) -> Fit:
    """`best`, unless one pipe more or one fewer being shut explains the spans better. `plain` is
    the fit of `known` as it is.
    """
    shut = known.shut_pipes
    options = [(*shut, pipe) for pipe in shut_pipes.candidates(problem, spans, plain)]
    options += [tuple(other for other in shut if other != pipe) for pipe in shut]
    start = replace(known, belief=known.prior if known.folded_hours else known.belief)
    fits = [best, *(_fit(problem, replace(start, shut_pipes=each), spans) for each in options)]
    return min(fits, key=lambda each: each.cost + SHUT_PENALTY * len(each.guess.shut_pipes))
