"""A plan in words and figures."""

from __future__ import annotations

from ops_service.planning.plan import Plan
from ops_service.reports.response_text import explain_response
from ops_service.reports.tables import table
from ops_service.reports.valve_text import explain_pressure, explain_rotation


def explain(plan: Plan) -> str:
    parts = []
    if plan.response:
        parts.append(explain_response(plan.response, plan.actions))
    if plan.rotation:
        parts.append(explain_rotation(plan.rotation, plan.horizon_s))
    if plan.pressure:
        parts.append(explain_pressure(plan.pressure))
    if not parts or any(pump.scheduled for pump in plan.pumps):
        parts.append(_pumps(plan))
    for title, margins in (("Limits that bind", plan.binding), ("SHORTFALLS", plan.shortfalls)):
        if margins:
            parts.append([f"{title}:", *(f"  {each.text}" for each in margins)])
    if plan.notices:
        parts.append([f"Note: {notice}" for notice in plan.notices])
    return "\n\n".join("\n".join(part) for part in parts)


def _pumps(plan: Plan) -> list[str]:
    peak = f", of which {plan.peak_cost:,.2f} for the peak" if plan.peak_cost else ""
    lines = [
        f"Cost {plan.cost:,.2f}{peak}; {plan.energy_kwh:,.0f} kWh, peak {plan.peak_kw:,.0f} kW"
    ]
    if (own := plan.own_rules) and own.cost and own.saving_share is not None:
        broken = f", and break {len(own.shortfalls)} of the limits" if own.shortfalls else ""
        lines.append(
            f"The network's own rules cost {own.cost:,.2f}{broken}. "
            f"Saving, corrected for stored water: {own.saving:,.2f} ({own.saving_share:.1%})"
        )
    rows = [
        (
            pump.id + ("" if pump.scheduled else " (own rules)"),
            f"{pump.cost:,.2f}",
            f"{pump.energy_kwh:,.0f}",
            f"{pump.hours:.2f}",
            pump.starts,
        )
        for pump in plan.pumps
    ]
    lines += ["", table(("Pump", "Cost", "kWh", "Hours", "Starts"), rows), ""]
    lines.append(
        "Reliability: " + ", ".join(f"{name} {value:.3f}" for name, value in plan.indices.items())
    )
    if plan.front:
        points = [
            ("knee" if p.knee else "", f"{p.cost:,.2f}", f"{p.index:.4f}")
            for p in plan.front.points
        ]
        lines += ["", table(("Front", "Cost", f"{plan.front.index} index"), points)]
    return lines
