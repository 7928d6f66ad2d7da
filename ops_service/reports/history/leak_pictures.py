"""The pictures in the report of `waterops leaks`."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ops_service.reports.page import PLAIN_STYLE, figure_picture
from ops_service.site.site import Site
from simulator_twin.leaks.losses import district_losses
from simulator_twin.leaks.watch import LeakWatch
from simulator_twin.network.graph.layout import layout

MOST_DISTRICTS = 8
"""In the picture of night flows: those with the largest losses."""


@rc_context(PLAIN_STYLE)
def leak_map(watch: LeakWatch, site: Site) -> str:
    network, places = site.network, layout(site.network)
    lines = places[network.link_ends]
    width, height = np.ptp(places, axis=0) + 1e-9
    size = 8, float(np.clip(8 * height / width, 2, 9)) + 0.5
    axes = (figure := Figure(figsize=size, layout="constrained")).subplots()
    axes.add_collection(LineCollection(list(lines), colors="0.75", linewidths=0.8))
    if gauges := [s.place(network) for s in watch.sensors if s.measure == "pressure"]:
        axes.plot(*places[gauges].T, "^", color="0.35", markersize=4, label="Pressure gauge")
    labels = {"C3": "Search area, still running", "C0": "Search area, ended"}
    for leak in watch.leaks:
        if leak.area and not leak.is_withdrawn:
            colour = "C0" if leak.ended_at else "C3"
            own = list(lines[[network.links[pipe] for pipe in leak.area.pipes]])
            label = labels.pop(colour, None)
            axes.add_collection(LineCollection(own, colors=colour, linewidths=2, label=label))
            x, y = lines[network.links[leak.area.pipe]].mean(axis=0)
            box = {"boxstyle": "circle", "facecolor": "white", "edgecolor": colour}
            axes.text(x, y, str(leak.number), ha="center", va="center", fontsize=8, bbox=box)
    axes.set_aspect("equal")
    axes.autoscale()
    axes.set_axis_off()
    if gauges:
        figure.legend(frameon=False, ncols=3, loc="outside lower center")
    return figure_picture(figure, "The network, with each leak's search area")


@rc_context(PLAIN_STYLE | {"date.converter": "concise"})
def night_flows(watch: LeakWatch, site: Site) -> str:
    names = [each.district for each in district_losses(watch)[:MOST_DISTRICTS]]
    figure = Figure(figsize=(8, 0.8 + 1.6 * len(names)), layout="constrained")
    places = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    days = np.array([day.day for day in watch.days], dtype="datetime64[D]")
    for name, axes in zip(names, places, strict=True):
        k = [district.name for district in watch.districts].index(name)
        used, night = np.array([(day.used_lps[k], day.night_lps[k]) for day in watch.days]).T
        axes.plot(days, used, color="0.6", label="Mean of the day")
        axes.plot(days, night, color="C0", label="Minimum night flow")
        for leak in watch.leaks:
            if leak.district == name and not leak.is_withdrawn:
                at: Any = np.datetime64(leak.since.astimezone(site.zone).replace(tzinfo=None))
                axes.axvline(at, color="C3", linewidth=0.8, label="A leak begins")
                axes.text(at, 1, str(leak.number), transform=axes.get_xaxis_transform(), size=8)
        axes.set(ylabel=f"{name}, L/s", ylim=(0, None))
    handles = {line.get_label(): line for axes in places for line in axes.get_lines()}
    figure.legend(
        handles=list(handles.values()), ncols=3, frameon=False, loc="outside upper center"
    )
    return figure_picture(figure, "Each district's flows, by day")
