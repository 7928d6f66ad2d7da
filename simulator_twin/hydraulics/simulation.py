"""One hydraulic run, as people and programs ask for it: by id, at the file's reporting times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import Network
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import EN, NetworkError
from simulator_twin.network.topology import components

# Chosen by judgement.
MAX_VALUES = 50_000_000
"""The most numbers that a run may return: 400 MB of them."""
MAX_SOLVES_PER_REPORT = 20_000
"""Ends a simulation that is stuck in tiny steps between two reporting times."""


@dataclass(frozen=True, eq=False)
class Results:
    """Arrays have a row per time. A consumer that is cut off has no pressure and no demand."""

    network: Network
    times_s: list[int]
    pressures_m: Floats
    demands_lps: Floats
    """As EPANET reports it: with leakage, and for a tank or reservoir its net inflow."""
    flows_lps: Floats
    unsupplied: dict[str, list[int]]
    """Consumer to the times at which no open path joins it to a source."""
    unbalanced_s: list[int]


def simulate(model: Model, duration_s: int | None = None) -> Results:
    network = model.network
    duration_s = network.times.duration_s if duration_s is None else duration_s
    times = range(0, duration_s, network.times.report_step_s)
    if (len(times) + 1) * (2 * len(network.node_ids) + len(network.link_ids)) > MAX_VALUES:
        raise NetworkError(f"that run would give over {MAX_VALUES:,} values; ask for fewer hours")
    engine, rows, unbalanced = Engine(model), [], []
    engine.retries = 0
    unsupplied: dict[str, list[int]] = {}
    for now, until in zip([*times, duration_s], [*times[1:], duration_s, duration_s], strict=False):
        trace = Trace(network, "demands", "positions", rows=4)
        engine.max_solves = engine.solves + MAX_SOLVES_PER_REPORT
        if until > now:
            engine.advance(until, trace)
        else:
            engine.solve(trace)
        unbalanced += trace.unbalanced_s
        pressures = trace.field("heads")[0] - network.elevations_m
        demands, cut = trace.field("inflows")[0].copy(), cut_off(trace, 0)
        pressures[cut] = demands[cut] = 0
        for node in np.flatnonzero(cut):
            unsupplied.setdefault(network.node_ids[node], []).append(now)
        rows.append((pressures, demands, trace.field("flows")[0].copy()))
    columns = (np.array(column) for column in zip(*rows, strict=True))
    return Results(
        network,
        [*times, duration_s],
        next(columns),
        next(columns),
        next(columns),
        unsupplied,
        unbalanced,
    )


def cut_off(trace: Trace, row: int) -> Flags:
    """By node: consumers with no open path to a source. EPANET still shows them a pressure."""
    network = trace.network
    labels = components(
        network, np.flatnonzero(trace.field("states")[row] > EN.PUMP_CLOSED).tolist()
    )
    sources = (np.array(network.node_kinds) != "junction") | (trace.field("wanted")[row] < 0)
    return np.asarray(~np.isin(labels, labels[sources]) & (network.base_demands_lps > 0))
