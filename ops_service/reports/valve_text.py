"""Valve settings, sitings and rotations in words and figures."""

from __future__ import annotations

from ops_service.planning.figures import Fairness, PressureFigures, PressureOutcome, RotationFigures
from ops_service.planning.margins import clock
from ops_service.planning.pressure.siting import Siting
from ops_service.planning.supply_timetable import clock_time
from ops_service.reports.tables import table

MOST_ZONES_LISTED = 40
_OUTCOME = ("NPRI", "Leakage, L/s", "Lowest pressure, m", "Limits")


def _cells(outcome: PressureOutcome | None) -> tuple[str, ...]:
    if outcome is None:
        return ("", "", "", "cannot be solved")
    figures = (
        f"{outcome.npri:.4f}",
        f"{outcome.leakage_lps:.2f}",
        f"{outcome.lowest_pressure_m:.2f}",
    )
    return (*figures, "kept" if outcome.within_limits else "BROKEN")


def explain_pressure(figures: PressureFigures) -> list[str]:
    rows = [("This plan", *_cells(figures)), ("Valves untouched", *_cells(figures.untouched))]
    rows += [(f"Set for {each.demand} demand", *_cells(each)) for each in figures.variants]
    units = {each.valve: each.unit for each in figures.settings}
    now: dict[str, str] = {}
    settings = {}
    for each in figures.settings:
        now[each.valve] = f"{each.shown:g}"
        settings[f"From {clock(each.at_s)}"] = dict(now)
    for variant in figures.variants:
        settings[f"For {variant.demand} demand"] = {
            s.valve: f"{s.shown:g}" for s in variant.settings
        }
    heading = ("Settings", *(f"{valve}, {unit}" for valve, unit in units.items()))
    return [
        table(("Over the day", *_OUTCOME), rows),
        "",
        table(
            heading, [(label, *(row[valve] for valve in units)) for label, row in settings.items()]
        ),
    ]


def explain_rotation(figures: RotationFigures, horizon_s: int, clock_s: int = 0) -> list[str]:
    since = f", from {clock_time(clock_s):%H:%M}" * bool(clock_s)
    compared: list[tuple[str, Fairness | None]] = [
        ("This plan", figures),
        ("Round robin", figures.round_robin),
        ("No rotation", figures.unrotated if figures.unrotated_fits else None),
    ]
    rows = [
        (name, f"{each.uniformity:.4f}", f"{each.supplied_share:.1%}", f"{each.lowest_share:.1%}")
        for name, each in compared
        if each
    ]
    listed = figures.zones
    if len(listed) > MOST_ZONES_LISTED:
        listed = sorted(listed, key=lambda zone: zone.share)[: MOST_ZONES_LISTED // 2]
    zones = [
        (
            zone.zone,
            f"{zone.share:.1%}",
            "".join(
                "." if any(o.from_s <= at_s < o.until_s for o in zone.outages) else "#"
                for at_s in range(0, horizon_s, 3600)
            ),
        )
        for zone in listed
    ]
    more = (
        [f"These get least, of {len(figures.zones)} zones."] if listed is not figures.zones else []
    )
    resilience = [
        (f"{r.threshold:.0%}", f"{r.network:.3f}", f"{r.nodal:.3f}") for r in figures.resilience
    ]
    return [
        f"Water used: {sum(figures.used_m3):,.0f} of {sum(figures.available_m3):,.0f} m3",
        "",
        table(("", "Uniformity", "Supplied", "Lowest share"), rows),
        "",
        table(("Zone", "Share", f"Hours supplied (#){since}"), zones),
        *more,
        "",
        table(("Resilience at", "Network", "Nodal"), resilience),
    ]


def explain_siting(siting: Siting) -> str:
    rows, before = [("No valves", *_cells(siting.untouched), "")], siting.untouched
    for count, step in enumerate(siting.steps, 1):
        gain = ""
        if before and step.outcome and siting.objective == "leakage":
            gain = f"{before.leakage_lps - step.outcome.leakage_lps:+.2f} L/s"
        elif before and step.outcome:
            gain = f"{step.outcome.npri - before.npri:+.4f}"
        rows.append((f"{count}: add {step.added}", *_cells(step.outcome), gain))
        before = step.outcome
    count = len(siting.steps)
    rows.append((f"The top {count} by closure index", *_cells(siting.by_closure_index), ""))
    ranking = [(each.pipe, f"{each.closure_index:.4f}") for each in siting.ranking[: count + 2]]
    settings = [(each.valve, f"{each.shown:g}") for each in siting.settings]
    return "\n\n".join(
        [
            table(("Pipe", "Closure index"), ranking),
            table(("Valves", *_OUTCOME, "Gain"), rows),
            table(("Valve on pipe", "% open"), settings),
        ]
    )
