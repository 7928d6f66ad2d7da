"""Where and when a contaminant may have entered, given what sensors and samples have shown.

This is Bayesian inference on a grid of hypotheses, each a node, a start, a duration and a rate. A
sensor's record is cut into intervals, and one backward transport solve per interval gives what
every hypothesis would have shown in it. Sightings are taken as independent, so their likelihoods
multiply. The product is averaged over several versions of the flows, because the real flows are not
known exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.elements import HOUR_S, Network
from simulator_twin.quality.transport import Flows, Transport

# Chosen by judgement, on simulated injections into Net3 with other seeds than those that are scored
# in docs/reference/benchmarks.md.

# The grid of hypotheses.
DURATIONS_S = (HOUR_S // 2, 2 * HOUR_S, 6 * HOUR_S, 10**7)
"""How long an injection lasts. The last stands for one that does not stop."""
DURATION_PRIORS = np.array([0.15, 0.25, 0.3, 0.3])
"""The prior probability of each. All nodes, starts and rates are equally likely."""
RATES = 5
"""How many rates are tried, in geometric steps over the range given."""
START_STEP_S = 900
"""The time between the starts that are tried, rounded down to whole steps of the flows."""
INTERVAL_S, FAR_INTERVAL_S = 600, 2 * HOUR_S
"""The intervals of a sensor's record: within AHEAD_S of its first detection, and elsewhere."""
AHEAD_S = 5400
"""The flows must run this far past the present, since a predicted arrival may be late."""
EARLY_STEPS = 6
"""A hypothesis is kept if its water arrives up to this many steps before a positive sighting."""

# The likelihoods. Their floors keep one wrong sighting from ruling out the true source.
TIMING_S, TIMING_SHARE, MAX_TRAVEL_S = 480, 0.1, 12 * HOUR_S
"""The scale of the error in a predicted arrival: this time, plus this share of the travel time up
to this limit.
"""
FALSE_ALARM = 1e-4
"""The floor for a sensor's detection that the hypothesis does not explain."""
MISSED = 0.04
"""The probability that a sensor shows nothing although the contaminant has reached it."""
UNEXPECTED_END = 0.2
"""The factor on a hypothesis that is wrong about whether a sensor still shows the contaminant."""
WRONG_SAMPLE, WRONG_COMPLAINT = 0.02, 0.15
"""The floors for a sample, and a complaint, that contradict the hypothesis."""
PARTIAL_AGREEMENT_POWER = 0.3
"""Applied to the share of the intervals around a positive sample or complaint in which the
hypothesis agrees. Being under 1, it gives most of the credit for agreeing in any.
"""
PEAK_SPREAD, WRONG_PEAK = 0.8, 0.03
"""The standard deviation of the logarithm of measured over predicted peak, and the floor."""
LOGISTIC_SCALE = 1.7
"""Makes the logistic function approximate the normal distribution function."""

SOLVES_AT_ONCE = 4_000_000
"""The most values in one batch of backward solves, which keeps each of its arrays to 32 MB."""


@dataclass(frozen=True)
class Observation:
    """What is known of one node between two times, in seconds from the start of the flows."""

    node: int
    from_s: float
    until_s: float
    limit_mg_per_l: float
    """The detection limit."""
    dirty_s: float | None = None
    """When a sensor first detected something; any time for a positive sample. None if clean."""
    still_dirty: bool = True
    peak_mg_per_l: float | None = None
    kind: str = "sensor"
    """Or `sample`, or `complaint`."""


@dataclass(frozen=True)
class Injection:
    node: int
    start_s: float
    end_s: float
    g_per_s: float


def injected(injections: Sequence[Injection], nodes: int, step_s: int, steps: range) -> Floats:
    """By step, node and injection, in g/s."""
    rates, begins = np.zeros((len(steps), nodes, len(injections))), step_s * np.array(steps)
    for k, each in enumerate(injections):
        overlap = np.minimum(begins + step_s, each.end_s) - np.maximum(begins, each.start_s)
        rates[:, each.node, k] = each.g_per_s * overlap.clip(0) / step_s
    return rates


@dataclass(frozen=True, eq=False)
class SourcePosterior:
    """The posterior probabilities of the hypotheses."""

    nodes: Ints
    """With `starts_s`, the candidates: each node and start that could explain a detection."""
    starts_s: Floats
    rates_g_per_s: Floats
    chances: Floats
    """By candidate, duration and rate. They add up to 1, unless there are no candidates."""

    def by_node(self, count: int) -> Floats:
        return np.bincount(self.nodes, self.chances.sum(axis=(1, 2)), count).astype(float)

    def start_range_s(self, node: int) -> tuple[float, float, float]:
        """The 10th, 50th and 90th percentiles of the start, if this node is the source."""
        starts, chances = (
            self.starts_s[self.nodes == node],
            self.chances[self.nodes == node].sum(axis=(1, 2)),
        )
        order = np.argsort(starts)
        places = np.searchsorted(
            np.cumsum(chances[order]), np.array([0.1, 0.5, 0.9]) * chances.sum()
        )
        early, middle, late = starts[order][places.clip(0, len(order) - 1)].tolist()
        return early, middle, late

    def draw(self, count: int, rng: np.random.Generator) -> list[Injection]:
        """A stratified sample of the posterior: injections that are all equally likely."""
        if not len(self.nodes):
            return []
        order = np.argsort(self.nodes, kind="stable")
        marks = (np.arange(count) + rng.random(count)) / count
        picks = np.searchsorted(np.cumsum(self.chances[order]), marks).clip(
            0, self.chances.size - 1
        )
        return [
            Injection(
                int(self.nodes[k]),
                self.starts_s[k],
                self.starts_s[k] + DURATIONS_S[d],
                self.rates_g_per_s[r],
            )
            for place, d, r in zip(*np.unravel_index(picks, self.chances.shape), strict=True)
            for k in [order[place]]
        ]


def locate(
    network: Network,
    versions: Sequence[Flows],
    sightings: Sequence[Observation],
    rate_range_g_per_s: tuple[float, float],
    rng: np.random.Generator,
) -> SourcePosterior:
    """The posterior over sources. `versions` are alternative flows for the same span of time."""
    rates, step_s = np.geomspace(*rate_range_g_per_s, RATES), versions[0].step_s
    transports = [Transport(network, flows, sharp=rng) for flows in versions]
    positives = [each for each in sightings if each.dirty_s is not None]
    now_s = max((each.until_s for each in sightings), default=0)
    stride = max(START_STEP_S // step_s, 1)
    steps = np.arange(int(now_s // step_s), -1, -stride)

    # The candidates are the nodes and starts from which the highest rate could reach a positive
    # sighting. One backward solve for each version finds them.
    reaches = np.zeros((len(steps), len(network.node_ids)), dtype=bool)
    for transport in transports:
        weights = np.zeros((*transport.shape, 1))
        for each in positives:
            until = int((each.until_s + AHEAD_S) // step_s)
            weights[max(int(each.from_s // step_s) - EARLY_STEPS, 0) : until, each.node] = (
                1 / each.limit_mg_per_l
            )
        effects = np.cumsum(transport.backward(weights)[::-1, :, 0], axis=0)[::-1]
        reaches |= effects[steps] * rates[-1] > 1
    places, nodes = np.nonzero(reaches)
    firsts = steps[places]

    likelihoods = np.zeros((len(nodes), len(DURATIONS_S), RATES))
    for transport in transports if len(nodes) else ():
        joint = np.ones_like(likelihoods)
        for each in sightings:
            edges = _intervals(each, step_s, transport.shape[0])
            if len(edges) > 1:
                predicted = _predicted(transport, each.node, edges, nodes, firsts, step_s)
                joint *= _likelihood(each, predicted, step_s * edges, step_s * firsts, rates)
        likelihoods += joint
    chances = likelihoods * DURATION_PRIORS[:, None]
    return SourcePosterior(
        nodes, step_s * firsts.astype(float), rates, chances / max(chances.sum(), 1e-300)
    )


def _intervals(sighting: Observation, step_s: int, steps: int) -> Ints:
    """The edges, in steps, of the intervals in which a sighting is compared with predictions.

    A sensor's are short around its first detection, or around the end of its record if it is clean.
    A sample or a complaint has three, which cover its time with a margin.
    """
    first, last = sighting.from_s, sighting.until_s
    if sighting.kind != "sensor":
        times = np.linspace(first - 2 * INTERVAL_S, last + 2 * INTERVAL_S, 4)
    else:
        event = last if sighting.dirty_s is None else sighting.dirty_s
        near = event + np.arange(
            -AHEAD_S, AHEAD_S + 1, INTERVAL_S * (2 if sighting.dirty_s is None else 1)
        )
        far = np.arange(first, last, FAR_INTERVAL_S)
        times = np.concatenate(
            [[first, last, last + AHEAD_S], far[abs(far - event) > AHEAD_S], near[near > first]]
        )
    return np.unique(np.clip(np.round(times / step_s), 0, steps).astype(np.int64))


def _predicted(
    transport: Transport, node: int, edges: Ints, nodes: Ints, firsts: Ints, step_s: int
) -> Floats:
    """By candidate, duration and interval: the mean concentration at `node` from 1 g/s.

    The backward solve gives the effect of injecting in each single step. The effect of a longer
    injection is then a difference of cumulative sums.
    """
    steps, spans = transport.shape[0], list(pairwise(edges))
    kept, columns = np.unique(nodes, return_inverse=True)
    lasts = np.minimum(firsts[:, None] + np.maximum(np.array(DURATIONS_S) // step_s, 1), steps)
    parts, at_once = [], max(SOLVES_AT_ONCE // (steps * transport.shape[1]), 1)
    for k in range(0, len(spans), at_once):
        weights = np.zeros((*transport.shape, len(spans[k : k + at_once])))
        for case, (begin, end) in enumerate(spans[k : k + at_once]):
            weights[begin:end, node, case] = 1 / (end - begin)
        sums = np.zeros((steps + 1, len(kept), weights.shape[2]), dtype=np.float64)
        np.cumsum(transport.backward(weights)[:, kept], axis=0, out=sums[1:])
        parts.append(
            (sums[lasts, columns[:, None]] - sums[firsts, columns][:, None]).astype(np.float32)
        )
    return np.concatenate(parts, axis=2)


def _likelihood(
    sighting: Observation, predicted: Floats, edges_s: Ints, starts_s: Ints, rates: Floats
) -> Floats:
    """How well each hypothesis explains one sighting, by candidate, duration and rate.

    It is relative: about 1 for a perfect match.
    """
    # By rate: the prediction for 1 g/s at which the detection limit is reached.
    needed = (sighting.limit_mg_per_l / rates).astype(np.float32)
    seen = edges_s[:-1] < sighting.until_s + (INTERVAL_S if sighting.kind == "sensor" else np.inf)
    peaks = predicted[:, :, seen].max(axis=2, initial=0)[:, :, None]
    peak_fit = 1.0
    if sighting.peak_mg_per_l and sighting.dirty_s is not None:
        misfit = np.log(np.maximum(peaks * rates, 1e-9) / sighting.peak_mg_per_l) / PEAK_SPREAD
        peak_fit = WRONG_PEAK + np.exp(-(misfit**2) / 2)
    if sighting.kind != "sensor":
        wrong = WRONG_COMPLAINT if sighting.kind == "complaint" else WRONG_SAMPLE
        agreeing = (predicted[:, :, :, None] > needed).mean(axis=2)
        if sighting.dirty_s is None:
            return np.asarray(wrong + (1 - agreeing))
        return np.asarray(wrong + agreeing**PARTIAL_AGREEMENT_POWER * peak_fit)

    # The predicted arrival is the middle of the first interval above the limit, or never (1e9 s).
    highest = np.maximum.accumulate(predicted, axis=2)
    before = np.stack([(highest <= each).sum(axis=2) for each in needed], axis=-1)
    arrivals = np.append((edges_s[1:] + edges_s[:-1]) / 2, 1e9)[before]
    travel_s = np.clip(arrivals - starts_s[:, None, None], 0, MAX_TRAVEL_S)
    spreads = TIMING_S + TIMING_SHARE * travel_s
    if sighting.dirty_s is None:
        # A clean sensor: the probability that the contaminant has yet to arrive, or was missed.
        late = np.clip((arrivals - sighting.until_s) / spreads, -20, 20)
        return np.asarray(MISSED + (1 - MISSED) / (1 + np.exp(-LOGISTIC_SCALE * late)))
    # Student's t density with four degrees of freedom, whose heavy tails forgive a wrong flow.
    timing = TIMING_S / spreads * (1 + ((arrivals - sighting.dirty_s) / spreads) ** 2 / 4) ** -2.5
    now = min(max(int(np.searchsorted(edges_s, sighting.until_s)), 1), predicted.shape[2])
    around = predicted[:, :, now - 1 : now + 1]
    if sighting.still_dirty:
        agrees = (around.max(axis=2)[:, :, None] > needed) | (arrivals > sighting.until_s)
    else:
        agrees = around.min(axis=2)[:, :, None] <= needed
    return np.asarray(FALSE_ALARM + timing * peak_fit * np.where(agrees, 1, UNEXPECTED_END))
