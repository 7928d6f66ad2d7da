"""From outages to the actions that make them, and to what a simulation of those shows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ops_service.planning.figures import Cut, Fairness
from ops_service.planning.rotation.problem import RotationProblem
from simulator_twin.arrays import Floats, Ints
from simulator_twin.hydraulics.indices import supply_scores
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.model import Action, Model

LEAST_GAIN_FOR_CUTS = 0.01
"""Where all could be supplied all day, zones are cut only to gain this share of uniformity.
Chosen by judgement.
"""


def supply_actions(model: Model, cuts: Iterable[Cut], horizon_s: int) -> list[Action]:
    """Each zone has one at 0."""
    values = {(0, zone): 1.0 for zone in model.supply_zones}
    for cut in sorted(cuts, key=lambda each: each.shut_s):
        if cut.open_s > max(cut.shut_s, 0):
            values[max(cut.shut_s, 0), cut.zone], values[cut.open_s, cut.zone] = 0.0, 1.0
    return [
        Action(at_s, "supply", zone, value)
        for (at_s, zone), value in sorted(values.items(), key=lambda each: each[0][0])
        if at_s < horizon_s
    ]


def overlaps_s(begins_s: Ints, seconds: Floats | Ints, from_s: float, until_s: float) -> Floats:
    """By state: how much of it lies in the span."""
    shared = np.minimum(begins_s + seconds, until_s) - np.maximum(begins_s, from_s)
    return np.asarray(shared.clip(0), dtype=float)


def scores_once_full(
    model: Model,
    problem: RotationProblem,
    cuts: Iterable[Cut],
    trace: Trace,
    seconds: Floats | Ints,
) -> Floats:
    """`supply_scores`, with nothing for the time in which a zone's mains are refilling."""
    scores, zones = supply_scores(trace), list(model.supply_zones)
    for cut in cuts:
        if refill_s := problem.refill_s.get(cut.zone):
            filling_s = overlaps_s(trace.times_s, seconds, cut.open_s, cut.open_s + refill_s)
            inside = model.supply_zone_of == zones.index(cut.zone)
            scores[:, inside] *= (1 - filling_s / np.maximum(seconds, 1))[:, None]
    return scores


def fairness_in(
    model: Model, problem: RotationProblem, cuts: Iterable[Cut], trace: Trace
) -> Fairness:
    steps_s = trace.steps_s
    scores = steps_s @ scores_once_full(model, problem, cuts, trace, steps_s) / steps_s.sum()
    had, wanted = (
        steps_s @ each.clip(0) + 1e-9 for each in (trace.delivered_lps, trace.wanted_lps)
    )
    return Fairness(
        uniformity=round(geometric_mean(scores), 5),
        supplied_share=round(had.sum() / wanted.sum(), 5),
        lowest_share=round((had / wanted).min(), 5),
    )


def geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(np.maximum(values, 1e-12)).mean()))


def water_by_day_m3(problem: RotationProblem, trace: Trace) -> tuple[Floats, Floats]:
    """What is used, and what is wanted."""
    edges_s: Sequence[float] = [0, *(problem.midnights_s or ()), np.inf]
    seconds = np.array(
        [
            overlaps_s(trace.times_s, trace.steps_s, *edges_s[k : k + 2])
            for k in range(len(edges_s) - 1)
        ]
    )
    used = trace.delivered_lps.clip(0).sum(axis=1) + problem.counts_leakage * trace.leakage_lps
    return seconds @ used / 1000, seconds @ trace.wanted_lps.clip(0).sum(axis=1) / 1000


def beats(ours: Fairness, turns: Fairness, problem: RotationProblem, turns_cut: bool) -> bool:
    """Whether a timetable is at least as fair as equal turns that keep the limits.

    A site's own least share takes the place of the lowest share in equal turns.
    """
    least = turns.uniformity * (1 if turns_cut else 1 + LEAST_GAIN_FOR_CUTS)
    return ours.uniformity >= least and ours.lowest_share >= (
        0 if problem.min_share else turns.lowest_share
    )
