"""The network's recent flows, solved again from the states that the twin has recorded."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, tzinfo

import numpy as np

from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.model import Model, file_time_s
from simulator_twin.quality.transport import Flows

DEMAND_DOUBT, FRICTION_DOUBT = 0.12, 0.15


@dataclass(frozen=True)
class PastState:
    """Enough of an estimate to solve it again. What it lacks is as the file has it."""

    at: datetime
    levels_m: Mapping[str, float]
    demand_scales: Mapping[str, float]
    positions: Mapping[str, float]
    hydrants_lps: Mapping[str, float] = field(default_factory=dict)

    def enter(self, engine: Engine, file_time_s: int) -> None:
        network = engine.network
        scales = [self.demand_scales.get(zone, 1.0) for zone in engine.model.zones]
        engine.begin_at(file_time_s, np.maximum(scales, 0.0))
        engine.jump(0, [self.levels_m.get(tank.id, tank.initial_level_m) for tank in network.tanks])
        for name, position in self.positions.items():
            if name in network.links:
                engine.take_over(network.links[name])
                engine.set_position(network.links[name], position)
        if engine.taps is not None:
            engine.taps.set_hydrants(self.hydrants_lps)


def retrace(
    model: Model,
    zone: tzinfo,
    moments: Sequence[PastState],
    start: datetime,
    step_s: int,
    count: int,
) -> Flows:
    """Each step is as the last moment before its middle. Before the first, the own rules run."""
    engine, network, times = Engine(model), model.network, [moment.at for moment in moments]
    trace = Trace(network, "demands", rows=count)
    engine.begin_at(file_time_s(network, start, zone), np.ones(len(model.zones)))
    engine.follow_timers(network.ruled_links)
    for k in range(count):
        begin = start + timedelta(seconds=k * step_s)
        middle = begin + timedelta(seconds=step_s // 2)
        if known := bisect_right(times, middle):
            moments[known - 1].enter(engine, file_time_s(network, middle, zone))
            engine.solve(trace)
        else:
            engine.begin_at(file_time_s(network, begin, zone), np.ones(len(model.zones)))
            engine.solve(trace)
            engine.advance(step_s, Trace(network, rows=4))
    return Flows(step_s, trace.field("flows"), trace.field("heads"), trace.delivered_lps)


def doubted(model: Model, rng: np.random.Generator) -> Model:
    """A network that the real one might as well be."""
    network = model.network
    pipes = (
        n for n, kind in zip(network.link_ids, network.link_kinds, strict=True) if kind == "pipe"
    )
    return replace(
        model,
        resistance_factors={
            pipe: model.resistance_factors.get(pipe, 1) * rng.lognormal(0, FRICTION_DOUBT)
            for pipe in pipes
        },
        demand_factors={
            network.node_ids[k]: rng.lognormal(0, DEMAND_DOUBT) for k in network.consumers
        },
    )
