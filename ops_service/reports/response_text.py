"""A response to a contamination in words and figures."""

from __future__ import annotations

from collections.abc import Sequence

from ops_service.planning.figures import ResponseFigures, ResponseOutcome
from ops_service.planning.margins import clock
from ops_service.planning.wording import counted
from ops_service.reports.display_units import Units, unit_for
from ops_service.reports.tables import table
from simulator_twin.network.model import Action

HARM = ("Consumed, kg", "Consumer-hours", "Recovery, min", "Served")


def harm_titles(units: Units) -> tuple[str, ...]:
    return HARM[0].replace("kg", unit_for("kg", units).name), *HARM[1:]


def harm_cells(outcome: ResponseOutcome, units: Units = "metric") -> tuple[str, ...]:
    recovery = (
        "beyond the horizon"
        if outcome.recovery_minutes is None
        else f"{outcome.recovery_minutes:.0f}"
    )
    return (
        f"{unit_for('kg', units).of(outcome.mass_kg):.2f}",
        f"{outcome.node_hours:.1f}",
        recovery,
        f"{outcome.served_share:.1%}",
    )


def in_words(action: Action) -> str:
    if action.kind == "hydrant_flow":
        return f"{'open' if action.value else 'shut'} hydrant {action.target}"
    if action.kind == "pump_speed":
        return f"{'run' if action.value else 'stop'} pump {action.target}"
    return f"{'open' if action.value else 'shut'} valve {action.target}"


def explain_response(figures: ResponseFigures, actions: Sequence[Action]) -> list[str]:
    steps: dict[int, list[str]] = {}
    for action in actions:
        steps.setdefault(action.at_s, []).append(in_words(action))
    rows = [(f"{each.operations or 'None'}", *harm_cells(each)) for each in figures.trade_off]
    return [
        f"Response for the least {figures.objective}, "
        f"in {counted(figures.operations, 'operation')}:",
        *(f"  {clock(at_s)}: {', '.join(words)}" for at_s, words in steps.items()),
        "",
        table(("Operations", *HARM), rows),
    ]
