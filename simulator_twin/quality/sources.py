"""Where and when a contaminant may have entered, given what sensors and samples have shown.

A hypothesis is a node, a start, a duration and a rate. One backward solve for each stretch of
each sensor's record gives what all of them would have shown there. The likelihoods are averaged
over several versions of the flows, since the twin is not the plant.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.elements import HOUR_S, Network
from simulator_twin.quality.transport import Flows, Transport

DURATIONS_S = (HOUR_S // 2, 2 * HOUR_S, 6 * HOUR_S, 10**7)
DURATION_PRIORS = np.array([0.15, 0.25, 0.3, 0.3])
RATES, START_STEP_S, FINE_S = 5, 900, 600
AHEAD_S = 5400
"""The flows must run this far past the present: a hypothesis may be a little late."""
TIMING_S, TIMING_SHARE = 480, 0.1
"""How far a foreseen arrival may be out: so much, and so much of the time travelled."""
FALSE_ALARM, MISSED, UNEXPECTED_END, WRONG_SAMPLE, WRONG_COMPLAINT = 1e-4, 0.04, 0.2, 0.02, 0.15
STRENGTH_SPREAD = 0.8
"""Of the logarithm of a measured concentration."""
SOLVES_AT_ONCE = 4_000_000
"""In values, which bounds the memory."""


@dataclass(frozen=True)
class Sighting:
    """What is known of one node between two times, in seconds from the start of the flows."""

    node: int
    from_s: float
    until_s: float
    limit_mg_per_l: float
    """The least that would have shown."""
    dirty_s: float | None = None
    """For a sensor, when it first showed something; for a sample, any time if it did."""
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
class Belief:
    nodes: Ints
    """With `starts_s`: the places and times that could explain anything."""
    starts_s: Floats
    rates_g_per_s: Floats
    chances: Floats
    """By place and time, duration and rate. They add up to 1, unless there are none."""

    def by_node(self, count: int) -> Floats:
        return np.bincount(self.nodes, self.chances.sum(axis=(1, 2)), count).astype(float)

    def start_range_s(self, node: int) -> tuple[float, float, float]:
        """The 10th, 50th and 90th percentiles, were this node the source."""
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
        """Equally likely injections, spread evenly over the belief."""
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
    sightings: Sequence[Sighting],
    rate_range_g_per_s: tuple[float, float],
    rng: np.random.Generator,
) -> Belief:
    rates, step_s = np.geomspace(*rate_range_g_per_s, RATES), versions[0].step_s
    transports = [Transport(network, flows, sharp=rng) for flows in versions]
    dirty = [each for each in sightings if each.dirty_s is not None]
    now_s = max((each.until_s for each in sightings), default=0)
    stride = max(START_STEP_S // step_s, 1)
    steps = np.arange(int(now_s // step_s), -1, -stride)

    # Only what could have reached a place that showed something is worth weighing.
    reaches = np.zeros((len(steps), len(network.node_ids)), dtype=bool)
    for transport in transports:
        weights = np.zeros((*transport.shape, 1))
        for each in dirty:
            until = int((each.until_s + AHEAD_S) // step_s)
            weights[max(int(each.from_s // step_s) - 6, 0) : until, each.node] = (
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
            edges = _stretches(each, step_s, transport.shape[0])
            if len(edges) > 1:
                shown = _foreseen(transport, each.node, edges, nodes, firsts, step_s)
                joint *= _likelihood(each, shown, step_s * edges, step_s * firsts, rates)
        likelihoods += joint
    chances = likelihoods * DURATION_PRIORS[:, None]
    return Belief(nodes, step_s * firsts.astype(float), rates, chances / max(chances.sum(), 1e-300))


def _stretches(sighting: Sighting, step_s: int, steps: int) -> Ints:
    """Their edges, in steps: short near the times that matter, an hour or two elsewhere."""
    first, last = sighting.from_s, sighting.until_s
    if sighting.kind != "sensor":
        times = np.linspace(first - 2 * FINE_S, last + 2 * FINE_S, 4)
    else:
        event = last if sighting.dirty_s is None else sighting.dirty_s
        near = event + np.arange(
            -AHEAD_S, AHEAD_S + 1, FINE_S * (2 if sighting.dirty_s is None else 1)
        )
        far = np.arange(first, last, 2 * HOUR_S)
        times = np.concatenate(
            [[first, last, last + AHEAD_S], far[abs(far - event) > AHEAD_S], near[near > first]]
        )
    return np.unique(np.clip(np.round(times / step_s), 0, steps).astype(np.int64))


def _foreseen(
    transport: Transport, node: int, edges: Ints, nodes: Ints, firsts: Ints, step_s: int
) -> Floats:
    """By place and time, duration and stretch: the mean concentration from 1 g/s."""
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
    sighting: Sighting, shown: Floats, edges_s: Ints, starts_s: Ints, rates: Floats
) -> Floats:
    """By place and time, duration and rate."""
    needed = (sighting.limit_mg_per_l / rates).astype(np.float32)
    seen = edges_s[:-1] < sighting.until_s + (FINE_S if sighting.kind == "sensor" else np.inf)
    peaks = shown[:, :, seen].max(axis=2, initial=0)[:, :, None]
    strength = 1.0
    if sighting.peak_mg_per_l and sighting.dirty_s is not None:
        misfit = np.log(np.maximum(peaks * rates, 1e-9) / sighting.peak_mg_per_l) / STRENGTH_SPREAD
        strength = 0.03 + np.exp(-(misfit**2) / 2)
    if sighting.kind != "sensor":
        wrong = WRONG_COMPLAINT if sighting.kind == "complaint" else WRONG_SAMPLE
        agreeing = (shown[:, :, :, None] > needed).mean(axis=2)
        return np.asarray(
            wrong + (1 - agreeing if sighting.dirty_s is None else agreeing**0.3 * strength)
        )

    highest = np.maximum.accumulate(shown, axis=2)
    before = np.stack([(highest <= each).sum(axis=2) for each in needed], axis=-1)
    arrivals = np.append((edges_s[1:] + edges_s[:-1]) / 2, 1e9)[before]
    spreads = TIMING_S + TIMING_SHARE * np.clip(arrivals - starts_s[:, None, None], 0, 12 * HOUR_S)
    if sighting.dirty_s is None:
        late = np.clip((arrivals - sighting.until_s) / spreads, -20, 20)
        return np.asarray(MISSED + (1 - MISSED) / (1 + np.exp(-1.7 * late)))
    timing = TIMING_S / spreads * (1 + ((arrivals - sighting.dirty_s) / spreads) ** 2 / 4) ** -2.5
    now = min(max(int(np.searchsorted(edges_s, sighting.until_s)), 1), shown.shape[2])
    around = shown[:, :, now - 1 : now + 1]
    if sighting.still_dirty:
        agrees = (around.max(axis=2)[:, :, None] > needed) | (arrivals > sighting.until_s)
    else:
        agrees = around.min(axis=2)[:, :, None] <= needed
    return np.asarray(FALSE_ALARM + timing * strength * np.where(agrees, 1, UNEXPECTED_END))
