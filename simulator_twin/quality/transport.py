"""Carries a substance that does not decay through known flows, as one sparse linear system.

The unknowns are the concentrations at each node in each time step. Water moves along pipes as plug
flow and mixes completely at nodes and in tanks. So each concentration is a flow-weighted mean of
those upstream at the times when the water left them, plus what is injected.

The matrix is factorised once, and then serves any number of sources. Solving with its transpose
(the adjoint) runs backward as cheaply as forward: from a sensor to every place and time that could
reach it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import Network

if TYPE_CHECKING:
    from simulator_twin.quality.upstream_solve import UpstreamSolver

# Chosen by judgement.
STILL_LPS = 1e-3
"""A link with less flow carries nothing."""
ENTRY_REACHES, ENTRY_COVERAGE = (1, 4, 32), 0.995
"""The steps in which a parcel entered are sought this many steps either side of its middle, in
turn, until this share of it is found.
"""


@dataclass(frozen=True, eq=False)
class Flows:
    """The hydraulics that carry the substance, with a row for each of a number of equal steps."""

    step_s: int
    links_lps: Floats
    heads_m: Floats
    delivered_lps: Floats
    """By consumer."""

    def __len__(self) -> int:
        return len(self.links_lps)

    @classmethod
    def of(cls, trace: Trace, step_s: int, early_s: int = 0) -> Flows:
        """The means over each step of a run. The first step begins `early_s` before the run."""
        edges = np.arange(-early_s, trace.times_s[-1] + step_s, step_s)
        begins, ends = trace.times_s, trace.times_s + trace.steps_s
        shared = np.minimum(ends, edges[1:, None]) - np.maximum(begins, edges[:-1, None])
        # A step that lies before the run takes the run's first state.
        shared[:, 0] = np.maximum(shared[:, 0], 1e-9)
        weights = shared.clip(0) / np.maximum(shared.clip(0).sum(axis=1, keepdims=True), 1e-9)
        fields = trace.field("flows"), trace.field("heads"), trace.delivered_lps
        return cls(step_s, *(weights @ each for each in fields))

    def first(self, count: int) -> Flows:
        return Flows(
            self.step_s, self.links_lps[:count], self.heads_m[:count], self.delivered_lps[:count]
        )

    def coarser(self, step_s: int) -> Flows:
        """The means over longer steps.

        `step_s` must be a multiple of the present step, and divide the whole span exactly.
        """
        fields = self.links_lps, self.heads_m, self.delivered_lps
        ratio = step_s // self.step_s
        return Flows(
            step_s, *(f.reshape(len(f) // ratio, ratio, f.shape[1]).mean(axis=1) for f in fields)
        )

    def then(self, later: Flows) -> Flows:
        return Flows(
            self.step_s,
            np.vstack([self.links_lps, later.links_lps]),
            np.vstack([self.heads_m, later.heads_m]),
            np.vstack([self.delivered_lps, later.delivered_lps]),
        )


class Transport:
    """The factorised system for the steps from `first` on. Arrays run over steps, nodes and cases.

    The water that leaves a link in one step entered it over several. Sharing it among them
    conserves mass, but smears a front (numerical diffusion). With `sharp`, each link instead rounds
    to one step, by a random offset of its own: fronts stay sharp, and their arrival times are
    unbiased.
    """

    def __init__(
        self,
        network: Network,
        flows: Flows,
        first: int = 0,
        sharp: np.random.Generator | None = None,
    ) -> None:
        from scipy.sparse import csc_matrix
        from scipy.sparse.linalg import splu

        nodes, steps = len(network.node_ids), len(flows) - first
        self.shape, size = (steps, nodes), steps * nodes
        step, link = np.nonzero(np.abs(flows.links_lps[first:]) > STILL_LPS)
        flow = flows.links_lps[first + step, link]
        forward, flow = (flow > 0).astype(np.int64), np.abs(flow)
        into, out_of = (
            step * nodes + network.link_ends[link, side] for side in (forward, 1 - forward)
        )
        inflow, outflow = np.bincount(into, flow, size), np.bincount(out_of, flow, size)

        # What a node holds from the step before counts as one more inflow: a tank's volume, or a
        # token flow at a junction where nothing moves, which so keeps its concentration.
        held = np.where(np.maximum(inflow, outflow) > 0, 0.0, 1.0).reshape(self.shape)
        mixed = np.maximum(inflow, outflow).reshape(self.shape)
        for tank in network.tanks:
            levels = flows.heads_m[first:, tank.node] - network.elevations_m[tank.node]
            volumes = np.interp(levels, tank.curve_levels_m, tank.curve_volumes_m3)
            held[:, tank.node] = 1000 * np.maximum(volumes, 1) / flows.step_s
            mixed[:, tank.node] = inflow.reshape(self.shape)[:, tank.node]
        total = (mixed + held).ravel()
        self._per_gram = np.where((mixed > 0) | (held > 1), 1000 / total.reshape(self.shape), 0)

        # Each entry says what share of a node's water in one step (the row) comes from another node
        # and step (the column). The shares add up to just under 1, so that water circling a loop
        # cannot make the matrix singular.
        parcels = _Parcels(network, flows, first + step, link, forward)
        which, times, parts = parcels.entries() if sharp is None else parcels.rounded_entries(sharp)
        is_source = np.array(network.node_kinds) == "reservoir"
        shares = (flow / total[into] * ~is_source[into % nodes])[which] * parts
        rows, origin = into[which], parcels.origins[which]
        holding = np.flatnonzero(held.ravel())
        rows = np.concatenate([rows, holding])
        columns = np.concatenate([times * nodes + origin, holding + (first - 1) * nodes])
        shares = np.concatenate([shares, held.ravel()[holding] / total[holding]]) * (1 - 1e-9)

        old = (columns >= 0) & (columns < first * nodes)
        self._from_past = rows[old], columns[old], shares[old]
        # Water flows from high head to low, except through pumps. Ordered by step and then by
        # falling head, the matrix is nearly triangular, so its factors stay sparse.
        self._order = (
            np.argsort(-flows.heads_m[first:]) + nodes * np.arange(steps)[:, None]
        ).ravel()
        self._places = places = np.empty(size, dtype=np.int64)
        places[self._order] = diagonal = np.arange(size)
        new = (columns >= first * nodes) & (shares > 0)
        matrix = csc_matrix(
            (
                np.append(-shares[new], np.ones(size)),
                (
                    np.append(places[rows[new]], diagonal),
                    np.append(places[columns[new] - first * nodes], diagonal),
                ),
            ),
            shape=(size, size),
        )
        self._factors: Any = splu(matrix, "NATURAL", 0.0, relax=1, panel_size=1)

    def forward(self, g_per_s: Floats, past_mg_per_l: Floats | None = None) -> Floats:
        """The concentrations in mg/L that the injections cause.

        `past_mg_per_l` holds those of the steps before `first`.
        """
        cases = g_per_s.shape[2]
        right = (g_per_s * self._per_gram[:, :, None]).reshape(-1, cases)
        if past_mg_per_l is not None:
            rows, columns, shares = self._from_past
            carried = past_mg_per_l.reshape(-1, cases)[columns] * shares[:, None]
            right += np.column_stack([np.bincount(rows, each, len(right)) for each in carried.T])
        return np.asarray(
            self._factors.solve(right[self._order])[self._places].reshape(*self.shape, cases)
        )

    def backward(self, weights: Floats) -> Floats:
        """What 1 g/s at each step and node adds to each case's weighted sum of concentrations."""
        return self._upstream.solve(weights.reshape(-1, weights.shape[2])).reshape(weights.shape)

    @cached_property
    def _upstream(self) -> UpstreamSolver:
        from simulator_twin.quality.upstream_solve import UpstreamSolver

        return UpstreamSolver(self._factors, self._order, self._per_gram.ravel())


class _Parcels:
    """Traces each parcel, the water that leaves one link in one step, back to where it entered.

    It works on the signed volume that has passed through each link since the start, so a flow that
    reverses needs no special case: a parcel may have entered at the end by which it leaves.
    """

    def __init__(
        self, network: Network, flows: Flows, step: Ints, link: Ints, forward: Ints
    ) -> None:
        self._step, self._link, self._links = step, link, len(network.link_ids)
        self._passed = passed = np.zeros((self._links, len(flows) + 1))
        np.cumsum(flows.links_lps.T * flows.step_s, axis=1, out=passed[:, 1:])
        self._halves = np.abs(passed[link, step + 1] - passed[link, step]) / 2
        litres = (np.pi / 4000 * network.diameters_mm**2 * network.lengths_m)[link]
        # A parcel's middle has been inside the link for as long as the volume passed has stayed
        # between these two.
        low = (passed[link, step] + passed[link, step + 1]) / 2 - litres * forward
        high = low + litres

        # Search backward in windows that grow fourfold, since most parcels entered lately.
        # `entered` stays -1 for water that was in the link at the start.
        entered, pending, back, reach = np.full(len(step), -1), np.arange(len(step)), 0, 1
        while len(pending):
            edges = np.maximum(step[pending, None] - np.arange(back, back + reach), 0)
            seen = passed[link[pending, None], edges]
            outside = (seen <= low[pending, None]) | (seen >= high[pending, None])
            found = outside.any(axis=1)
            entered[pending[found]] = edges[found, outside[found].argmax(axis=1)]
            pending, back, reach = pending[~found & (edges[:, -1] > 0)], back + reach, 4 * reach
        self._entered, self._at_start = entered, passed[link, entered] <= low
        self._middles = np.where(self._at_start, low, high)
        self.origins = network.link_ends[link, 1 - self._at_start]

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """Three parallel arrays: a parcel, a step in which part of it entered, and that share."""
        pending, found, last = np.flatnonzero(self._entered >= 0), [], self._passed.shape[1] - 2
        for reach in ENTRY_REACHES:
            steps = self._entered[pending, None] + np.arange(-reach, reach + 2)
            edges = self._passed[
                self._link[pending, None], steps.clip(0, self._step[pending, None] + 1)
            ]
            middles, halves = self._middles[pending, None], self._halves[pending, None]
            rises = np.diff(np.clip(edges - middles, -halves, halves), axis=1) / (2 * halves)
            shares = np.where(self._at_start[pending, None], rises, -rises).clip(0)
            covered = shares.sum(axis=1)
            done = (covered > ENTRY_COVERAGE) | (reach == ENTRY_REACHES[-1])
            parcel, place = np.nonzero(shares * done[:, None])
            found.append(
                (
                    pending[parcel],
                    steps[parcel, place].clip(0, last),
                    shares[parcel, place] / covered[parcel],
                )
            )
            pending = pending[~done]
        which, times, parts = (np.concatenate(each) for each in zip(*found, strict=True))
        return which, times, parts

    def rounded_entries(self, rng: np.random.Generator) -> tuple[Ints, Ints, Floats]:
        """As `entries`, but each parcel enters whole, in one of the two nearest steps."""
        known = np.flatnonzero(self._entered >= 0)
        link, entered = self._link[known], self._entered[known]
        before, after = self._passed[link, entered], self._passed[link, entered + 1]
        part = np.clip(
            (self._middles[known] - before) / np.where(after == before, 1, after - before), 0, 1
        )
        steps = np.floor(entered + part - 0.5 + rng.random(self._links)[link]).astype(np.int64)
        return known, np.minimum(steps, self._step[known]), np.ones(len(known))
