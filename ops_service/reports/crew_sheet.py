"""The sheet that a crew takes out to set valves by hand."""

from __future__ import annotations

from collections.abc import Sequence

from ops_service.planning.figures import PressureOutcome, ValveSetting
from ops_service.reports.display_units import Units, in_units, unit_for
from ops_service.reports.page import grid, page, paragraph
from ops_service.site.site import Site

HARD_TO_SET_PERCENT = 5
"""A valve less open than this gets a warning on the sheet. Chosen by judgement."""


def crew_sheet(
    site: Site,
    settings: Sequence[ValveSetting],
    outcome: PressureOutcome | None,
    units: Units = "metric",
) -> str:
    network, rows = site.network, []
    for each in sorted(settings, key=lambda each: (each.unit != "% open", -each.shown)):
        link, turns = network.links[each.valve], site.valve_keys(each.valve).turns
        by_opening = each.unit == "% open"
        rows.append(
            (
                each.valve,
                " to ".join(network.node_ids[node] for node in network.link_ends[link]),
                in_units(f"{network.diameters_mm[link]:.0f} mm", units),
                _setting(each, units) + " *" * (by_opening and each.shown < HARD_TO_SET_PERCENT),
                f"{turns * each.shown / 100:.2f} of {turns:g}" if turns and by_opening else "",
                *[""] * 3,
            )
        )
    titles = ("Valve", "Between", "Size", "Set to", "Turns from shut", "Found at", "Time", "Set by")
    parts = [
        paragraph("Work down the list, so that valves are opened before others are throttled."),
        grid(titles, rows),
    ]
    if any(row[3].endswith("*") for row in rows):
        parts.append(
            paragraph(
                "* Nearly shut: a small error changes the flow a lot, and the seat wears. "
                "Close it slowly, and watch a gauge downstream."
            )
        )
    if outcome:
        limits = "" if outcome.within_limits else " These settings do NOT keep the pressure limits."
        parts.append(
            paragraph(
                f"Expected once all are set: lowest pressure {outcome.lowest_pressure_m:.1f} m, "
                f"leakage {outcome.leakage_lps:.1f} L/s, NPRI {outcome.npri:.3f}.{limits}"
            )
        )
    return page(f"Valve settings for {site.name}", parts)


def _setting(setting: ValveSetting, units: Units) -> str:
    unit = unit_for(setting.unit, units, is_pressure=True)
    shown = setting.shown if unit.factor == 1 else round(unit.of(setting.shown), unit.decimals)
    return f"{shown:g} {unit.name}"
