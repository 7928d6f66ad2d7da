"""Finds the pipes in which a shut valve would best explain the readings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from simulator_twin.learning.equations import Problem, equations
from simulator_twin.learning.fit import Fit
from simulator_twin.learning.spans import Span
from simulator_twin.network.graph.topology import components, series_paths
from simulator_twin.network.model import Model

# Chosen by judgement.
MOST_CANDIDATES, MOST_LOOKED_AT = 4, 40
LEAST_SCORE = 3.0
"""In standard deviations: how much more friction a pipe must seem to have, to be a candidate."""


def candidates(problem: Problem, spans: Sequence[Span], solved: Fit) -> list[str]:
    """Only pipes in loops, since shutting any other would have been noticed."""
    model = problem.parameters.model
    found = equations(problem, spans, solved.guess, with_pipes=True)
    if len(found.residuals) != len(solved.residuals):
        return []
    pulls, precisions = solved.try_out(found.pipe_slopes)
    scores = np.where(_may_be_shut(model, spans), pulls / np.sqrt(precisions), 0)
    network = model.network.with_pipes_shut(solved.guess.shut_pipes)
    is_open = network.initial_positions != 0
    is_open[network.controlled_links] = True
    parts, paths = len(set(components(network, np.flatnonzero(is_open)))), series_paths(network)
    chosen: dict[int, str] = {}
    for link in np.argsort(-scores)[:MOST_LOOKED_AT].tolist():
        if scores[link] < LEAST_SCORE or len(chosen) == MOST_CANDIDATES:
            break
        others = np.flatnonzero(is_open & (np.arange(len(is_open)) != link))
        if is_open[link] and len(set(components(network, others))) == parts:
            chosen.setdefault(int(paths[link]), network.link_ids[link])
    return list(chosen.values())


def _may_be_shut(model: Model, spans: Sequence[Span]) -> list[bool]:
    """By link: it is a pipe that nothing operates and nothing reports."""
    network = model.network
    known = {*model.shut_off_valves, *model.bypasses.values(), *spans[-1].positions}
    pairs = zip(network.link_ids, network.link_kinds, strict=True)
    return [kind == "pipe" and name not in known for name, kind in pairs]
