"""A network file that runs a plan in plain EPANET, made by editing the user's own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ops_service.reports.inp_edits.controls import link_orders, write_controls
from ops_service.reports.inp_edits.demands import write_demands, write_zone_patterns
from ops_service.reports.inp_edits.site_model import FileValues, write_model, write_times
from ops_service.reports.inp_edits.versions import (
    encoded,
    fill_short_rows,
    for_both_versions,
    stall_notes,
)
from simulator_twin.network.inp_forms import renew_pumps
from simulator_twin.network.inp_text import InpText
from simulator_twin.network.model import Action, Model
from simulator_twin.network.toolkit import NetworkError


@dataclass(frozen=True)
class Export:
    data: bytes
    encoding: str
    notes: list[str]
    """What the user should know before opening it."""


def check_exportable(model: Model, cuts_supply: bool = False) -> None:
    if model.demand_model not in (None, "fixed", "wagner"):
        raise NetworkError(
            f"EPANET has no {model.demand_model} demand, so the plan cannot be exported"
        )
    if cuts_supply and model.household_hours:
        raise NetworkError(
            "EPANET has no household tanks, so the plan cannot be exported; "
            "set rotation.household_storage_hours to 0"
        )


def model_as_inp(model: Model) -> Export:
    """The network file with the model's changes, and its own controls and times."""
    as_far_as_may_be = model.demand_model if model.demand_model in ("fixed", "wagner") else None
    model = replace(model, demand_model=as_far_as_may_be, step_s=None)
    return plan_as_inp((), model.network.times.duration_s, model)


def plan_as_inp(actions: Sequence[Action], horizon_s: int, model: Model) -> Export:
    """A link that has actions loses its own controls and its actions in rules. Others keep them."""
    check_exportable(model, any(action.kind == "supply" for action in actions))
    inp, values = InpText(model.network.file_text), FileValues(model)
    renew_pumps(inp)
    fill_short_rows(inp, model.network, values.project)
    write_model(inp, model, values)
    write_zone_patterns(inp, model)
    orders = link_orders(model, actions, horizon_s)
    write_controls(inp, model.network, orders, values)
    pattern_step_s = write_demands(inp, model, actions, orders, horizon_s)
    write_times(inp, model, values, horizon_s, pattern_step_s)
    notes = for_both_versions(inp, model.network) + stall_notes(model, actions, horizon_s)
    data, encoding, renamed = encoded(inp, model.network.file_encoding)
    notes += [
        f"EPANET cannot read the id {old}, so it is {new} here" for old, new in renamed.items()
    ]
    return Export(data, encoding, notes)
