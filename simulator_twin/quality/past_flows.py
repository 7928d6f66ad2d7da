"""The network's recent flows, solved again from the states that the twin has recorded."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, tzinfo

import numpy as np

from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.model import SOUND_MAINS, Mains, Model, file_time_s
from simulator_twin.quality.transport import Flows

DEMAND_SPREAD, FRICTION_SPREAD = 0.12, 0.15
"""How far the real network may be from the model: the standard deviation of the logarithm of each
consumer's demand, and of each pipe's friction loss. Chosen by judgement.
"""


@dataclass(frozen=True)
class PastState:
    """Enough of an estimate to solve it again. What it lacks is as the file has it."""

    at: datetime
    levels_m: Mapping[str, float]
    demand_scales: Mapping[str, float]
    positions: Mapping[str, float]
    hydrants_lps: Mapping[str, float] = field(default_factory=dict)
    mains: Mains = SOUND_MAINS

    def enter(self, engine: Engine, file_time_s: int) -> None:
        """Puts an engine into this state."""
        network = engine.network
        scales = [self.demand_scales.get(zone, 1.0) for zone in engine.model.zones]
        engine.begin_at(file_time_s, np.maximum(scales, 0.0))
        engine.jump(0, [self.levels_m.get(tank.id, tank.initial_level_m) for tank in network.tanks])
        engine.set_mains(self.mains)
        for name, position in self.positions.items():
            if name in network.links:
                engine.take_over(network.links[name])
                engine.set_position(network.links[name], position)
        if engine.supply_state is not None:
            engine.supply_state.set_hydrants(self.hydrants_lps)


def past_flows(
    model: Model,
    zone: tzinfo,
    past_states: Sequence[PastState],
    start: datetime,
    step_s: int,
    count: int,
) -> Flows:
    """The flows in `count` steps from `start`.

    Each step is a snapshot of the last state recorded before its middle. Steps before the first
    record are simulated under the file's own rules.
    """
    engine, network, times = Engine(model), model.network, [state.at for state in past_states]
    trace = Trace(network, "demands", rows=count)
    engine.begin_at(file_time_s(network, start, zone), np.ones(len(model.zones)))
    engine.follow_timers(network.ruled_links)
    for k in range(count):
        begin = start + timedelta(seconds=k * step_s)
        middle = begin + timedelta(seconds=step_s // 2)
        if known := bisect_right(times, middle):
            past_states[known - 1].enter(engine, file_time_s(network, middle, zone))
            engine.solve(trace)
        else:
            engine.begin_at(file_time_s(network, begin, zone), np.ones(len(model.zones)))
            engine.solve(trace)
            engine.advance(step_s, Trace(network, rows=4))
    return Flows(step_s, trace.field("flows"), trace.field("heads"), trace.delivered_lps)


def perturbed_model(model: Model, rng: np.random.Generator) -> Model:
    """A copy of the model with random errors in its friction and demands."""
    network = model.network
    pipes = (
        n for n, kind in zip(network.link_ids, network.link_kinds, strict=True) if kind == "pipe"
    )
    return replace(
        model,
        resistance_factors={
            pipe: model.resistance_factors.get(pipe, 1) * rng.lognormal(0, FRICTION_SPREAD)
            for pipe in pipes
        },
        demand_factors={
            network.node_ids[k]: rng.lognormal(0, DEMAND_SPREAD) for k in network.consumers
        },
    )
