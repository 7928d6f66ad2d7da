"""Poses the problem of where a site should add water-quality stations."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ops_service.planning.response.assessment import transport_step_s
from ops_service.planning.response.station_siting import StationProblem
from ops_service.site.errors import SiteError, suggest
from ops_service.site.schema.incidents import Response
from ops_service.site.schema.service import QUALITY_MEASURES
from ops_service.site.site import Site
from simulator_twin.network.elements import DAY_S, HOUR_S

USUAL_INJECTIONS, LEAST_INJECTIONS, USUAL_VALUES = 4000, 500, 2e9
"""By default, a large network gets as many injections as make so many concentrations."""
MOST_IMPACTS, MOST_UNKNOWNS = 20_000_000, 5_000_000
"""For the sake of memory: injections times nodes, and steps times nodes."""


def station_problem(
    site: Site, count: int, hours: int, injections: int | None, not_at: Sequence[str]
) -> StationProblem:
    keys, network = site.keys.response or Response(), site.network
    for name in not_at:
        if name not in network.nodes:
            hint = suggest(name, network.nodes, 200)
            raise SiteError(f"--not-at: the network has no node {name!r}{hint}")
    tags = (tag for tag in site.tags.values() if tag.measure in QUALITY_MEASURES)
    existing = sorted({network.nodes[tag.keys.element or ""] for tag in tags})
    nodes = len(network.node_ids)
    candidates = np.setdiff1d(np.arange(nodes), [*existing, *(network.nodes[n] for n in not_at)])
    if count > len(candidates):
        raise SiteError(f"--count: only {len(candidates)} nodes can have a new station")
    unknowns = nodes * (DAY_S + hours * HOUR_S) // transport_step_s(network)
    if unknowns > MOST_UNKNOWNS:
        most = (MOST_UNKNOWNS * transport_step_s(network) // nodes - DAY_S) // HOUR_S
        raise SiteError(f"--hours: on {nodes:,} nodes, the limit is {max(most, 0)}")
    usual = min(max(int(USUAL_VALUES / unknowns), LEAST_INJECTIONS), USUAL_INJECTIONS)
    if (injections := injections or usual) * nodes > MOST_IMPACTS:
        raise SiteError(f"--injections: on {nodes:,} nodes, the limit is {MOST_IMPACTS // nodes:,}")
    g_per_s = math.sqrt(math.prod(keys.rate_range_g_per_s))
    return StationProblem(
        site.model, count, existing, candidates.astype(int), injections, g_per_s,
        keys.detection_limit_mg_per_l, hours * HOUR_S,
    )  # fmt: skip
