"""A shutdown in words."""

from __future__ import annotations

from ops_service.planning.what_ifs.shutdown import Affected, Effects, Shutdown
from ops_service.planning.wording import counted, some
from ops_service.reports.tables import table
from simulator_twin.network.elements import HOUR_S


def explain_shutdown(found: Shutdown) -> str:
    stuck = f", since {some(found.stuck)} will not shut" if found.stuck else ""
    lines = [f"To isolate {found.pipe}, shut {counted(len(found.valves), 'valve')}{stuck}."]
    if found.sources_inside:
        lines = [
            f"The known valves CANNOT isolate {found.pipe}: none parts it from "
            f"{some(found.sources_inside)}.",
            f"Shut the outlet of each as well as {counted(len(found.valves), 'valve')}{stuck}. "
            "The figures below assume that.",
        ]
    if found.pumps_to_stop:
        lines.append(f"Stop these pumps first: {', '.join(found.pumps_to_stop)}.")
    if found.valves:
        rows = [(valve.name, valve.link, valve.node) for valve in found.valves]
        lines += ["", table(("Valve", "On", "At"), rows), ""]
    lines.append(f"That shuts off {counted(len(found.links), 'link')}: {some(found.links)}.")
    lines.append(f"Cut off: {_affected(found.cut_off)}.")
    rows = [
        (pump.id, f"{pump.hours:.1f}", str(pump.starts))
        for pump in (found.plan.pumps if found.plan else ())
        if pump.scheduled
    ]
    for title, effects in (
        (f"with the {'other ' * bool(found.pumps_to_stop)}pumps run as usual", found.unanswered),
        ("with a pump plan for the shutdown", found.replanned if rows or not found.plan else None),
    ):
        if effects:
            lines += ["", f"Over {found.hours:g} h, {title}:", *_effects(effects)]
    if found.plan and rows:
        hours = found.plan.horizon_s / HOUR_S
        lines += ["", f"That plan costs {found.plan.cost:,.2f} over {hours:g} h."]
        lines += ["", table(("Pump", "Hours", "Starts"), rows)]
    notices = [*found.notices]
    if found.plan:
        notices += [*found.plan.notices, *(each.text for each in found.plan.shortfalls)]
    if notices:
        lines += ["", *(f"Note: {notice}" for notice in notices)]
    return "\n".join(lines)


def _effects(effects: Effects) -> list[str]:
    low = _affected(effects.low_pressure)
    if lowest := effects.lowest_pressures_m:
        worst = min(lowest, key=lowest.__getitem__)
        low += f"; the lowest is {lowest[worst]:g} m, at {worst}"
    hours = sorted((h, tank) for tank, h in effects.tanks_last_hours.items() if h is not None)
    lines = [
        f"  Put under their pressure: {low}.",
        f"  Not served because of it: {effects.unserved_m3:,.0f} m3.",
    ]
    lines += [f"  Tank {tank} lasts {h:g} h." for h, tank in hours]
    return lines + ["  No tank empties."] * bool(effects.tanks_last_hours and not hours)


def _affected(affected: Affected) -> str:
    if not affected.consumers:
        return "nobody"
    text = f"about {affected.people:,} people, at {some(affected.consumers)}"
    return text + (f"; PRIORITY consumers {', '.join(affected.priority)}" * bool(affected.priority))
