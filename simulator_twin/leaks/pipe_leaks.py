"""Puts a leak into a model's terms: its zone, and the openings that lose its flow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from datetime import tzinfo

import numpy as np

from simulator_twin.hydraulics.emitters import junction_ends
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.graph.distances import PipeDistances
from simulator_twin.network.model import Model, PipeLeak, file_time_s
from simulator_twin.quality.past_flows import PastState

# Chosen by judgement.
ROUNDS = 5
LEAST_PRESSURE_SHARE, LEAST_PRESSURE_M = 0.3, 2.0
"""A pipe that cannot bring the flow keeps this much of its pressure, and loses less."""


def zone_of_pipe(model: Model, distances: PipeDistances, pipe: str) -> str | None:
    """That of the nearest consumer."""
    network = model.network
    zones = {network.nodes[node]: zone for zone, nodes in model.zones.items() for node in nodes}
    apart_m = distances.between(np.array([network.links[pipe]]))[0]
    nodes = network.link_ends[np.argsort(apart_m, kind="stable")].ravel().tolist()
    return next((zones[node] for node in nodes if node in zones), None)


def pipe_leaks(
    model: Model, zone: tzinfo, state: PastState, flows_lps: Mapping[str, float]
) -> tuple[PipeLeak, ...]:
    """Those that lose these flows, by pipe, in that state. Raises SolverError."""
    network, engine = model.network, Engine(model)
    state.enter(engine, file_time_s(network, state.at, zone))
    ends = {pipe: own for pipe in flows_lps if (own := junction_ends(network, pipe))}

    def pressures_m(leaks: tuple[PipeLeak, ...]) -> dict[str, float]:
        engine.set_mains(replace(state.mains, leaks=state.mains.leaks + leaks))
        engine.solve(trace := Trace(network, rows=1))
        return {pipe: float(trace.pressures_m(np.array(own)).mean()) for pipe, own in ends.items()}

    now_m = sound_m = {pipe: max(each, LEAST_PRESSURE_M) for pipe, each in pressures_m(()).items()}
    for _ in range(ROUNDS):
        leaks = tuple(PipeLeak(pipe, flows_lps[pipe], each) for pipe, each in now_m.items())
        now_m = {
            pipe: max(each, LEAST_PRESSURE_SHARE * sound_m[pipe], LEAST_PRESSURE_M)
            for pipe, each in pressures_m(leaks).items()
        }
    return leaks
