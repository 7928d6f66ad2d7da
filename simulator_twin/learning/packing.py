"""Packs what a learner knows into bytes, and takes it up again, also with other sensors."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Sequence
from dataclasses import astuple, fields, replace
from typing import Any

import numpy as np

from simulator_twin.learning.changes import Change
from simulator_twin.learning.fit import Belief, Scatter
from simulator_twin.learning.knowledge import Knowledge
from simulator_twin.learning.parameters import Parameters
from simulator_twin.learning.spans import Span

_PLAIN = ("lag_s", "folded_until_s", "folded_hours", "unusual_since_s")
_SPAN_ARRAYS = [each.name for each in fields(Span) if each.name != "positions"]


def fingerprint(parameters: Parameters) -> str:
    """Changes with whatever the learned factors are factors on."""
    model = parameters.model
    described = (
        model.network.text,
        [tank.area_factor for tank in model.network.tanks],
        *(model.zones, parameters.groups, model.resistance_factors, model.pump_wear),
        *(model.flow_factors, model.efficiency_factors, model.leak_lps_per_km, model.demand_model),
    )
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def pack(parameters: Parameters, known: Knowledge, spans: Sequence[Span]) -> bytes:
    header = {
        "fingerprint": fingerprint(parameters),
        "names": parameters.names,
        "sensors": _sensors(parameters),
        "shut_pipes": known.shut_pipes,
        "changes": [astuple(each) for each in known.changes],
        "positions": [span.positions for span in spans],
        **{name: getattr(known, name) for name in _PLAIN},
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "means": [known.prior.mean, known.belief.mean],
        "covariances": [known.prior.covariance, known.belief.covariance],
        "sensor_scatter": known.scatter.sensors,
        "demand_scatter": known.scatter.demands,
        "pump_states": known.pump_states,
        "hours": known.hours,
        "departures": known.departures,
        **{f"span_{name}": [getattr(span, name) for span in spans] for name in _SPAN_ARRAYS},
    }
    if known.before is not None:
        arrays["before"] = np.frombuffer(pack(parameters, known.before, ()), dtype=np.uint8)
    np.savez(out := io.BytesIO(), **arrays)
    return out.getvalue()


def unpack(parameters: Parameters, data: bytes) -> tuple[Knowledge, list[Span]] | None:
    """None if it was learned on another model."""
    arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
    header = json.loads(arrays["header"].tobytes())
    if header["fingerprint"] != fingerprint(parameters):
        return None
    prior, belief = map(Belief, arrays["means"], arrays["covariances"])
    known = Knowledge(
        prior,
        belief,
        Scatter(arrays["sensor_scatter"], arrays["demand_scatter"]),
        arrays["pump_states"],
        arrays["hours"],
        arrays["departures"],
        shut_pipes=tuple(header["shut_pipes"]),
        changes=tuple(Change(*each) for each in header["changes"]),
        **{name: header[name] for name in _PLAIN},
    )
    names = [tuple(each) for each in header["names"]]
    if header["sensors"] != _sensors(parameters) or names != parameters.names:
        return _carried_over(parameters, known, names), []
    spans = [
        Span(positions=positions, **{name: arrays[f"span_{name}"][k] for name in _SPAN_ARRAYS})
        for k, positions in enumerate(header["positions"])
    ]
    before = unpack(parameters, arrays["before"].tobytes()) if "before" in arrays else None
    return replace(known, before=before[0] if before else None), spans


def _sensors(parameters: Parameters) -> list[list[str]]:
    return [[each.name, each.measure, each.element] for each in parameters.sensors]


def _carried_over(parameters: Parameters, known: Knowledge, names: list[Any]) -> Knowledge:
    """The patches follow the gauges, and a sensor may be a new one, so both are learned anew."""
    lasting = (
        "friction",
        "pump_flow",
        "pump_head",
        "efficiency",
        "tank_area",
        "valve_setting",
        "zone_demand",
        "habit",
    )
    old = [k for k, name in enumerate(names) if name[0] in lasting and name in parameters.places]
    new = [k for k, name in enumerate(parameters.names) if name[0] in lasting and name in names]
    first, others = Knowledge.first(parameters), np.setdiff1d(range(len(parameters)), new)
    mean, covariance = first.prior.mean.copy(), np.zeros_like(parameters.covariance)
    mean[new], covariance[np.ix_(new, new)] = (
        known.belief.mean[old],
        known.belief.covariance[np.ix_(old, old)],
    )
    covariance[np.ix_(others, others)] = parameters.covariance[np.ix_(others, others)]
    return replace(
        first,
        prior=Belief(mean, covariance),
        belief=Belief(mean, covariance),
        scatter=replace(first.scatter, demands=known.scatter.demands),
        pump_states=known.pump_states,
        lag_s=known.lag_s,
        shut_pipes=known.shut_pipes,
        folded_hours=known.hours_seen,
    )
