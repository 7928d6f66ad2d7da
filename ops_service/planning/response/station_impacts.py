"""For many possible injections: the harm done by the time that a station at each node sees it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import DAY_S, HOUR_S, Network
from simulator_twin.network.model import Model
from simulator_twin.quality.sources import Injection, injected
from simulator_twin.quality.transport import Flows, Transport

INJECTION_S = 2 * HOUR_S
"""As in the Battle of the Water Sensor Networks."""
BATCH_VALUES = 8_000_000
"""So many concentrations are held at a time."""


@dataclass(frozen=True, eq=False)
class Impacts:
    harm_kg: Floats
    """By injection and node: the mass consumed until a station there sees it, or the time is up."""
    delay_s: Floats
    """Likewise, from its start until it is seen. Infinite if it never is."""
    unseen_kg: Floats
    """By injection: the mass consumed if no station sees it."""

    def harm_with(self, stations: Sequence[int]) -> Floats:
        each_kg = np.column_stack([self.unseen_kg, self.harm_kg[:, list(stations)]])
        return np.asarray(each_kg.min(axis=1))

    def delay_with(self, stations: Sequence[int]) -> Floats:
        return np.asarray(self.delay_s[:, list(stations)].min(axis=1, initial=np.inf))


def own_flows(model: Model, step_s: int, horizon_s: int) -> Flows:
    """Under the network's own rules, for as long as an injection on the first day is followed."""
    engine, trace = Engine(model), Trace(model.network, "demands")
    engine.advance(DAY_S + horizon_s, trace)
    engine.solve(trace)
    return Flows.of(trace, step_s)


def draw_injections(
    network: Network, count: int, g_per_s: float, step_s: int, rng: np.random.Generator
) -> list[Injection]:
    """Every node comes as often as any other, give or take one, at any time of the first day."""
    nodes = np.resize(rng.permutation(len(network.node_ids)), count).tolist()
    starts_s = (step_s * rng.integers(DAY_S // step_s, size=count)).tolist()
    pairs = zip(nodes, starts_s, strict=True)
    return [Injection(node, at_s, at_s + INJECTION_S, g_per_s) for node, at_s in pairs]


def impacts_of(
    network: Network,
    flows: Flows,
    injections: Sequence[Injection],
    limit_mg_per_l: float,
    horizon_s: int,
) -> Impacts:
    """Each injection is followed for `horizon_s`. A station sees what passes its limit."""
    transport = Transport(network, flows)
    nodes, step_s, steps = len(network.node_ids), flows.step_s, horizon_s // flows.step_s
    harm_kg, delay_s = np.empty((2, len(injections), nodes))
    unseen_kg = np.empty(len(injections))
    batch = max(BATCH_VALUES // (nodes * len(flows)), 1)
    for first in range(0, len(injections), batch):
        some = injections[first : first + batch]
        mg_per_l = transport.forward(injected(some, nodes, step_s, range(len(flows))))
        drunk = np.einsum("sck,sc->sk", mg_per_l[:, network.consumers], flows.delivered_lps.clip(0))
        for k, each in enumerate(some):
            span = slice(int(each.start_s) // step_s, int(each.start_s) // step_s + steps)
            most_kg = each.g_per_s * (each.end_s - each.start_s) / 1000
            total_kg = np.minimum(drunk[span, k].cumsum() * step_s / 1e6, most_kg)
            is_over = mg_per_l[span, :, k] > limit_mg_per_l
            is_seen, when = is_over.any(axis=0), is_over.argmax(axis=0)
            harm_kg[first + k] = np.where(is_seen, total_kg[when], total_kg[-1])
            delay_s[first + k] = np.where(is_seen, (when + 1) * step_s, np.inf)
            unseen_kg[first + k] = total_kg[-1]
    return Impacts(harm_kg, delay_s, unseen_kg)
