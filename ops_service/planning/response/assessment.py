"""From evidence to the likely sources, the plume, who it reaches and where to sample next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo

import numpy as np

from ops_service.planning.response.harm_models import Hydraulics
from ops_service.planning.response.notice_area import NoticeArea, notice_area
from ops_service.planning.response.problem import SEARCH_STEP_S, ResponseProblem
from ops_service.planning.value import Value
from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.network.elements import DAY_S, HOUR_S, Network
from simulator_twin.network.model import Model
from simulator_twin.quality.past_flows import PastState, past_flows, perturbed_model
from simulator_twin.quality.sources import (
    AHEAD_S,
    Injection,
    Observation,
    SourcePosterior,
    injected,
    locate,
)
from simulator_twin.quality.transport import Flows, Transport

# The values here, and the unnamed factors in this module, were chosen by judgement.
CASES = 48
"""Injections drawn from the belief about the source, to stand for it."""
CREDIBLE = 0.9
"""The probability that the credible set of nodes holds the source."""
MOST_LISTED = 200
"""The most suspected nodes in an assessment."""
LEAST_SHOWN = 0.05
"""A node with a smaller chance of being contaminated is left out of a plume."""
LEAST_BITS = 0.02
"""A sample that is expected to tell less of the source is not worth taking."""


class Suspect(Value):
    node: str
    probability: float
    credible: bool
    """Whether it is in the smallest set that holds the source with a probability of 90%."""
    start: datetime
    earliest: datetime
    """With `latest`, the 80% interval of the start."""
    latest: datetime


class Plume(Value):
    at: datetime
    chances: dict[str, float]
    """By node, of being over the threshold; those under 5% are left out."""
    people: float
    """Expected to have been reached by then."""


class Exposure(Value):
    consumer: str
    probability: float
    first_at: datetime | None


class SampleSite(Value):
    node: str
    bits: float
    """What its result is expected to tell of the source."""
    positive_chance: float


class Assessment(Value):
    at: datetime
    suspects: list[Suspect]
    credible_count: int
    plumes: list[Plume]
    """Now and each hour ahead, with no further response."""
    priority: list[Exposure]
    samples: list[SampleSite]
    notice: NoticeArea | None = None
    """Who should be told not to drink the water, with no further response."""


@dataclass(frozen=True, eq=False)
class SourceEvidence:
    """Sightings count from `start`, a whole number of steps before `at`."""

    model: Model
    zone: tzinfo
    start: datetime
    at: datetime
    moments: Sequence[PastState]
    sightings: Sequence[Observation]
    rate_range_g_per_s: tuple[float, float]
    seed: int = 0


def transport_step_s(network: Network) -> int:
    return 300 if len(network.node_ids) <= 500 else 900


def believe(inquiry: SourceEvidence) -> tuple[SourcePosterior, Flows]:
    """The belief about the source, and the flows up to now in the twin's own model.

    The model may be wrong, so the evidence is also weighed on randomly altered copies of it.
    """
    network, rng = inquiry.model.network, np.random.default_rng(inquiry.seed)
    step_s = transport_step_s(network)
    steps = int((inquiry.at - inquiry.start).total_seconds()) // step_s
    others = min(max(600 // len(network.node_ids), 1), 5)
    models = [inquiry.model, *(perturbed_model(inquiry.model, rng) for _ in range(others))]
    versions = [
        past_flows(
            model,
            inquiry.zone,
            inquiry.moments,
            inquiry.start,
            step_s,
            steps + AHEAD_S // step_s + 1,
        )
        for model in models
    ]
    return locate(network, versions, inquiry.sightings, inquiry.rate_range_g_per_s, rng), versions[
        0
    ].first(steps)


@dataclass(frozen=True, eq=False)
class AssessmentRequest:
    inquiry: SourceEvidence
    response: ResponseProblem
    """Without its past and its injections."""
    priority: Sequence[str]
    litres_per_person_day: float
    sample_delay_s: int
    clearance_m: float = 1000.0


def assess(question: AssessmentRequest) -> tuple[Assessment, ResponseProblem]:
    """Also completes the response problem, with no injections if nothing explains the evidence."""
    inquiry, network = question.inquiry, question.inquiry.model.network
    belief, past = believe(inquiry)
    injections = belief.draw(CASES, np.random.default_rng(inquiry.seed))
    problem = replace(
        question.response, past=past.coarser(SEARCH_STEP_S), injections=tuple(injections)
    )
    suspects, count = _suspects(belief, inquiry)
    if not injections:
        nothing = np.zeros((1, len(network.node_ids), 1), dtype=bool)
        found = _notice(question, nothing, past)
        return Assessment(
            at=inquiry.at,
            suspects=[],
            credible_count=0,
            plumes=[],
            priority=[],
            samples=[],
            notice=found,
        ), problem

    ahead = Flows.of(Hydraulics(problem, 2 * SEARCH_STEP_S).run([]), past.step_s)
    contaminated = _contaminated(network, past.then(ahead), injections, problem.threshold_mg_per_l)
    reached = np.logical_or.accumulate(contaminated[:, network.consumers], axis=0).mean(axis=2)
    people = _people(question, past.then(ahead))

    def moment(step: int) -> datetime:
        return inquiry.start + timedelta(seconds=int(step + 1) * past.step_s)

    plumes = [
        Plume(
            at=moment(step),
            chances={
                network.node_ids[k]: round(chances[k], 2)
                for k in np.flatnonzero(chances >= LEAST_SHOWN)
            },
            people=round(reached[step] @ people),
        )
        for step in range(len(past) - 1, len(contaminated), HOUR_S // past.step_s)
        for chances in [contaminated[step].mean(axis=1)]
    ]
    priority = [
        Exposure(
            consumer=name,
            probability=round(own[-1], 2),
            first_at=moment((own > own[-1] / 2).argmax()) if own[-1] else None,
        )
        for name in question.priority
        for own in [reached[:, np.searchsorted(network.consumers, network.nodes[name])]]
    ]
    arrival = min(len(past) + question.sample_delay_s // past.step_s, len(contaminated) - 1)
    watched = {each.node for each in inquiry.sightings if each.kind == "sensor"}
    samples = _sample_sites(network, contaminated[arrival], injections, watched)
    return Assessment(
        at=inquiry.at,
        suspects=suspects,
        credible_count=count,
        plumes=plumes,
        priority=priority,
        samples=samples,
        notice=_notice(question, contaminated, past.then(ahead)),
    ), problem


def _people(question: AssessmentRequest, flows: Flows) -> Floats:
    """By consumer."""
    return np.asarray(flows.delivered_lps.mean(axis=0) * DAY_S / question.litres_per_person_day)


def _notice(question: AssessmentRequest, contaminated: Flags, flows: Flows) -> NoticeArea:
    network, sightings = question.inquiry.model.network, question.inquiry.sightings
    people, priority = _people(question, flows), question.priority
    return notice_area(
        network, contaminated, flows.step_s, sightings, people, priority, question.clearance_m
    )


def _suspects(belief: SourcePosterior, inquiry: SourceEvidence) -> tuple[list[Suspect], int]:
    network = inquiry.model.network
    chances = belief.by_node(len(network.node_ids))
    order = np.argsort(-chances, kind="stable")
    count = int(np.searchsorted(np.cumsum(chances[order]), CREDIBLE)) + 1
    suspects = []
    for rank, node in enumerate(order[: min(count + 5, MOST_LISTED)].tolist()):
        if chances[node] > 1e-4:
            early, start, late = (
                inquiry.start + timedelta(seconds=s) for s in belief.start_range_s(node)
            )
            suspects.append(
                Suspect(
                    node=network.node_ids[node],
                    probability=round(chances[node], 4),
                    credible=rank < count,
                    start=start,
                    earliest=early,
                    latest=late,
                )
            )
    return suspects, count


def _contaminated(
    network: Network, flows: Flows, injections: list[Injection], threshold: float
) -> Flags:
    """By step, node and injection: whether the concentration is over the threshold, in mg/L."""
    transport, nodes = (
        Transport(network, flows, sharp=np.random.default_rng(0)),
        len(network.node_ids),
    )
    parts = (
        injected(injections[k : k + 8], nodes, flows.step_s, range(len(flows)))
        for k in range(0, len(injections), 8)
    )
    return np.concatenate([transport.forward(rates) > threshold for rates in parts], axis=2)


def _sample_sites(
    network: Network, contaminated: Flags, injections: list[Injection], watched: set[int]
) -> list[SampleSite]:
    """Up to three nodes to sample, chosen one after another.

    Each has the most mutual information with the source, given the results of those before it.
    """
    sources = np.unique([each.node for each in injections], return_inverse=True)[1]
    results = np.zeros(len(injections), dtype=np.int64)
    found: list[SampleSite] = []
    for _ in range(3):
        bits = _entropy_bits(contaminated, results) - _entropy_bits(
            contaminated, results * len(injections) + sources
        )
        bits[list(watched)] = 0
        best = int(bits.argmax())
        if (
            bits[best] < LEAST_BITS and not found
        ):  # the source is known, so a sample can only confirm it
            best, bits = injections[len(injections) // 2].node, 0 * bits
        elif bits[best] < LEAST_BITS:
            break
        found.append(
            SampleSite(
                node=network.node_ids[best],
                bits=round(bits[best], 2),
                positive_chance=round(contaminated[best].mean(), 2),
            )
        )
        results = 2 * results + contaminated[best]
    return found


def _entropy_bits(contaminated: Flags, groups: Ints) -> Floats:
    """By node: the entropy of its result in bits, once the injection's group is known."""
    bits = np.zeros(len(contaminated))
    for group in np.unique(groups):
        chance = np.clip(contaminated[:, groups == group].mean(axis=1), 1e-9, 1 - 1e-9)
        bits -= (groups == group).mean() * (
            chance * np.log2(chance) + (1 - chance) * np.log2(1 - chance)
        )
    return bits
