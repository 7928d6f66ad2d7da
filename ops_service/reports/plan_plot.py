"""Draws a plan's schedule, levels and tariff, or its front."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure, FigureBase

from ops_service.planning.figures import ResponseFigures
from ops_service.planning.plan import Front, Plan
from ops_service.reports.valve_plot import draw_pressure, draw_rotation
from ops_service.site.site import Site


def plot(plan: Plan, site: Site, path: Path) -> None:
    with rc_context(
        {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
    ):
        figure = _front(plan.front) if plan.front else _parts(plan, site)
        priced = not plan.front and plan.energy_kwh
        figure.suptitle(
            site.name + f": cost {plan.cost:,.2f}, {plan.energy_kwh:,.0f} kWh" * bool(priced)
        )
        figure.savefig(path, dpi=110)


def _parts(plan: Plan, site: Site) -> Figure:
    """One above the other: what each planner has decided."""
    parts: list[tuple[float, Callable[[FigureBase], None]]] = []
    if response := plan.response:
        parts.append((4.5, lambda part: _trade_off(part, response)))
    if rotation := plan.rotation:
        height = 1.5 + 0.2 * min(len(rotation.zones), 30)
        parts.append((height, lambda part: draw_rotation(part, rotation, plan)))
    if pressure := plan.pressure:
        parts.append((6.5, lambda part: draw_pressure(part, pressure, plan, site)))
    if (pumps := sum(pump.scheduled for pump in plan.pumps)) or not parts:
        parts.append((5.3 + 0.22 * pumps, lambda part: _schedule(part, plan, site)))
    heights = [height for height, _ in parts]
    figure = Figure(figsize=(11, sum(heights) + 0.5), layout="constrained")
    places = figure.subfigures(len(parts), squeeze=False, height_ratios=heights)
    for (_, draw), place in zip(parts, places[:, 0], strict=True):
        draw(place)
    return figure


def _schedule(figure: FigureBase, plan: Plan, site: Site) -> None:
    pumps = [pump.id for pump in plan.pumps if pump.scheduled]
    heights = [1.2, 0.6 + 0.22 * len(pumps), 3]
    tariff, schedule, levels = figure.subplots(3, sharex=True, height_ratios=heights)
    hours = np.array(plan.times_s) / 3600
    tariff.fill_between(hours, plan.prices_per_kwh, step="post", color="0.75")
    tariff.set_ylabel("Price per kWh")
    for row, pump in enumerate(pumps):
        speeds = np.array([plan.speed_at(pump, at_s) or 0 for at_s in plan.times_s])
        schedule.fill_between(
            hours, row - 0.4 * speeds, row + 0.4 * speeds, step="post", color="C0", linewidth=0
        )
    schedule.set_yticks(range(len(pumps)), pumps)
    schedule.set(ylim=(len(pumps) - 0.4, -0.6), ylabel="Pump")
    for tank in site.network.tanks:
        full = 100 * (np.array(plan.levels_m[tank.id]) - tank.min_level_m) / max(tank.range_m, 1e-9)
        levels.plot(hours, full, label=tank.id)
    levels.set(ylim=(0, 102), xlim=(0, hours[-1]), xticks=range(0, 25, 3))
    levels.set(ylabel="Tank, % of its range", xlabel="Hours from the start")
    if site.network.tanks:
        levels.legend(
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize=8,
            ncols=1 + len(site.network.tanks) // 16,
        )


def _trade_off(figure: FigureBase, response: ResponseFigures) -> None:
    counts = [each.operations for each in response.trade_off]
    harms = {
        "Mass consumed, kg": [each.mass_kg for each in response.trade_off],
        "Contaminated consumer-hours": [each.node_hours for each in response.trade_off],
    }
    for axes, (label, values) in zip(figure.subplots(1, 2), harms.items(), strict=True):
        axes.plot(counts, values, "o-")
        axes.set(xlabel="Operations", ylabel=label, ylim=(0, None))


def _front(front: Front) -> Figure:
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.subplots()
    axes.plot([p.cost for p in front.points], [p.index for p in front.points], "o-", markersize=4)
    knee = next(point for point in front.points if point.knee)
    axes.plot(
        knee.cost, knee.index, "s", markersize=11, fillstyle="none", color="black", label="knee"
    )
    axes.set(xlabel="Cost", ylabel=f"{front.index.capitalize()} index")
    axes.legend(frameon=False, loc="lower right")
    return figure
