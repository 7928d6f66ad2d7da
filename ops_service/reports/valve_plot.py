"""Draws a plan's valve settings and pressures, and its rotation."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from ops_service.planning.figures import PressureFigures, RotationFigures
from ops_service.planning.plan import Plan
from ops_service.site.site import Site
from simulator_twin.hydraulics.engine import Engine

MOST_ZONES_NAMED = 40


def draw_pressure(figure: FigureBase, figures: PressureFigures, plan: Plan, site: Site) -> None:
    units = list(dict.fromkeys(each.unit for each in figures.settings))
    *settings, pressures, leakage = figure.subplots(len(units) + 2, sharex=True)
    for valve, unit in {each.valve: each.unit for each in figures.settings}.items():
        own = [each for each in figures.settings if each.valve == valve]
        hours = [*(each.at_s / 3600 for each in own), plan.horizon_s / 3600]
        axes = settings[units.index(unit)]
        axes.step(hours, [each.shown for each in (*own, own[-1])], where="post", label=valve)
        axes.set(ylabel=f"Setting, {unit}", yscale="log" if unit == "% open" else "linear")

    others = [a for a in plan.actions if a.kind not in ("throttle", "valve_setting")]
    for actions, label, colour in ((others, "untouched", "0.6"), (plan.actions, "planned", "C0")):
        trace = Engine(site.model).run(actions, plan.horizon_s, "demands")
        at = np.where(trace.supplied, trace.pressures_m(site.network.consumers), np.nan)
        at[np.isnan(at).all(axis=1)] = 0
        times, bounds = trace.times_s / 3600, (np.nanmin(at, axis=1), np.nanmax(at, axis=1))
        pressures.fill_between(
            times, *bounds, step="post", color=colour, alpha=0.4, lw=0, label=label
        )
        leakage.step(times, trace.leakage_lps, where="post", color=colour, label=label)
    pressures.axhline(site.keys.limits.min_pressure_m, color="black", ls="--", lw=1, label="limit")
    pressures.set(ylabel="Consumers' pressures, m")
    leakage.set(ylabel="Leakage, L/s")
    _hours(leakage, plan)
    for axes in (*settings, pressures, leakage):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)


def draw_rotation(figure: FigureBase, figures: RotationFigures, plan: Plan) -> None:
    timetable, shares = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    zones, hours = figures.zones, plan.horizon_s // 3600
    if len(zones) > MOST_ZONES_NAMED:
        zones = sorted(zones, key=lambda zone: zone.share)
        timetable.set(ylabel=f"{len(zones)} zones, by share")
    else:
        timetable.set_yticks(np.arange(len(zones)) + 0.5, [zone.zone for zone in zones])
    on = np.ones((len(zones), hours))
    for row, zone in zip(on, zones, strict=True):
        for outage in zone.outages:
            row[outage.from_s // 3600 : outage.until_s // 3600] = 0
    edges = "white" if len(zones) <= MOST_ZONES_NAMED else "none"
    timetable.pcolormesh(on, cmap="Blues", vmin=-0.1, vmax=1.5, edgecolors=edges, lw=0.5)
    timetable.set(
        title=f"Dark: supplied. Uniformity {figures.uniformity:.3f}", ylim=(len(zones), 0)
    )
    _hours(timetable, plan)
    shares.barh(np.arange(len(zones)) + 0.5, [100 * zone.share for zone in zones], color="0.6")
    shares.set(xlabel="% of demand")


def _hours(axes: Axes, plan: Plan) -> None:
    hours = plan.horizon_s // 3600
    axes.set(xlim=(0, hours), xticks=range(0, hours + 1, 3), xlabel="Hours from the start")
