"""A plan in words and figures."""

from __future__ import annotations

from ops_service.planning.plan import Margin, Plan
from ops_service.planning.ranks import RANK_OF
from ops_service.reports.response_text import explain_response
from ops_service.reports.tables import table
from ops_service.reports.valve_text import explain_pressure, explain_rotation


def explain(plan: Plan, clock_s: int = 0) -> str:
    """`clock_s` is the time of day at which the plan starts."""
    parts = []
    if plan.response:
        parts.append(explain_response(plan.response, plan.actions))
    if plan.rotation:
        parts.append(explain_rotation(plan.rotation, plan.horizon_s, clock_s))
    if plan.pressure:
        parts.append(explain_pressure(plan.pressure))
    if not parts or any(pump.scheduled for pump in plan.pumps):
        parts.append(_pumps(plan))
    ranked = sorted(plan.shortfalls, key=lambda each: RANK_OF[each.limit])
    for title, margins in (
        ("Limits that bind", plan.binding),
        ("SHORTFALLS", [each for each in ranked if not each.unavoidable]),
        (
            "UNAVOIDABLE SHORTFALLS, which no operation could meet",
            [each for each in ranked if each.unavoidable],
        ),
    ):
        if margins:
            parts.append([f"{title}:", *(line for each in margins for line in _margin(each))])
    if plan.notices:
        parts.append([f"Note: {notice}" for notice in plan.notices])
    return "\n\n".join("\n".join(part) for part in parts)


def _margin(margin: Margin) -> list[str]:
    why = [f"    Cause: {margin.cause}", f"    To waive it: {margin.waiver}"]
    return [f"  {margin.text}", *(why if margin.unavoidable else ())]


def _pumps(plan: Plan) -> list[str]:
    shares = {"the peak": plan.peak_cost, "water": plan.water_cost, "starts": plan.start_cost}
    named = ", ".join(f"{cost:,.2f} for {what}" for what, cost in shares.items() if cost)
    parts = f", of which {named}" if named else ""
    lines = [
        f"Cost {plan.cost:,.2f}{parts}; {plan.energy_kwh:,.0f} kWh, peak {plan.peak_kw:,.0f} kW"
    ]
    if (own := plan.own_rules) and (own.cost or (own.shortfalls and plan.cost)):
        broken = f", and break {len(own.shortfalls)} of the limits" if own.shortfalls else ""
        lines.append(f"The network's own rules cost {own.cost:,.2f}{broken}.")
        if own.saving_share is not None:
            lines[-1] += (
                f" Saving, corrected for stored water: {own.saving:,.2f} ({own.saving_share:.1%})"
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
    if plan.sources:
        drawn = [
            (
                s.id,
                f"{s.cost:,.2f}",
                f"{s.volume_m3:,.0f}",
                f"{s.lowest_flow_lps:.1f}",
                f"{s.highest_flow_lps:.1f}",
            )
            for s in plan.sources
        ]
        lines += [table(("Source", "Cost", "m3", "Least L/s", "Most L/s"), drawn), ""]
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
