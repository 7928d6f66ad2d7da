"""One hydraulic run, as people and programs ask for it: by id, at the file's reporting times."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.symptoms import Symptoms, WatchedTrace
from simulator_twin.network.elements import Network
from simulator_twin.network.model import Action, Model
from simulator_twin.network.toolkit import NetworkError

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
    """Consumer to the times at which no open path joins it to a source: reporting times,
    and the start of any spell that begins between two.
    """
    symptoms: Symptoms

    @property
    def unbalanced_s(self) -> list[int]:
        return self.symptoms.unbalanced_s


def simulate(
    model: Model, duration_s: int | None = None, actions: Sequence[Action] = ()
) -> Results:
    """Links that no action names stay on the file's own rules."""
    network = model.network
    duration_s = network.times.duration_s if duration_s is None else duration_s
    times = range(0, duration_s, network.times.report_step_s)
    if (len(times) + 1) * (2 * len(network.node_ids) + len(network.link_ids)) > MAX_VALUES:
        raise NetworkError(f"that run would give over {MAX_VALUES:,} values; ask for fewer hours")
    engine, rows = Engine(model), []
    engine.follow(actions)
    symptoms = Symptoms(engine)
    unsupplied: dict[str, list[int]] = {}
    for trace, until_s in _reports(engine, duration_s):
        cuts = np.array(symptoms.observe(trace, until_s))
        pressures = trace.field("heads")[0] - network.elevations_m
        demands = trace.field("inflows")[0].copy()
        pressures[cuts[0]] = demands[cuts[0]] = 0
        for node in np.flatnonzero(cuts.any(axis=0)):
            at_s = trace.recorded_s[cuts[:, node].argmax()]
            unsupplied.setdefault(network.node_ids[node], []).append(at_s)
        rows.append((pressures, demands, trace.field("flows")[0].copy()))
    pressures, demands, flows = (np.array(column) for column in zip(*rows, strict=True))
    return Results(network, [*times, duration_s], pressures, demands, flows, unsupplied, symptoms)


def examine(model: Model, duration_s: int) -> Symptoms:
    """The same run, for what goes wrong in it alone."""
    engine = Engine(model)
    symptoms = Symptoms(engine)
    for trace, until_s in _reports(engine, duration_s):
        symptoms.observe(trace, until_s)
    return symptoms


def _reports(engine: Engine, duration_s: int) -> Iterator[tuple[WatchedTrace, int]]:
    """The states from each reporting time on, and the time at which the last of them ends."""
    engine.retries, step_s = 0, engine.network.times.report_step_s
    for now_s in (*range(0, duration_s, step_s), duration_s):
        trace, until_s = WatchedTrace(engine), min(now_s + step_s, duration_s)
        engine.max_solves = engine.solves + MAX_SOLVES_PER_REPORT
        if until_s > now_s:
            engine.advance(until_s, trace)
        else:
            engine.solve(trace)
        yield trace, until_s
