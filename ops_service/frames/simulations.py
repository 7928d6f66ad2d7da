"""A hydraulic run as DataFrames, under the network's own rules or a schedule."""

from __future__ import annotations

import math
import warnings
from datetime import date
from numbers import Real

import numpy as np
import pandas as pd

from ops_service.frames.schedules import read_schedule
from ops_service.frames.time_series import as_moment, time_index
from ops_service.planning.plan import Plan
from ops_service.reports import hydraulics
from ops_service.site.site import Site
from simulator_twin.hydraulics.simulation import simulate
from simulator_twin.network.elements import DAY_S, HOUR_S


def simulate_frames(
    site: Site,
    schedule: pd.DataFrame | pd.Series | Plan | None = None,
    *,
    hours: float | None = None,
    start: date | str | None = None,
) -> dict[str, pd.DataFrame]:
    """Pressures, demands, flows and tank levels, with a row for each reporting time."""
    if hours is not None and not (isinstance(hours, Real) and 0 <= hours < math.inf):
        raise ValueError(f"hours: give a number, of 0 or more, not {hours!r}")
    duration_s = None if hours is None else round(HOUR_S * hours)
    first = None if start is None else as_moment(start, site.zone, "start")
    if schedule is None:
        results = simulate(site.model, duration_s)
    else:
        actions, first = read_schedule(site, schedule, first)
        if duration_s is None:
            last_s = max((action.at_s for action in actions), default=0)
            duration_s = DAY_S * max(math.ceil(last_s / DAY_S), 1)
        results = simulate(site.model, duration_s, actions)
    for warning in hydraulics.warnings(results):
        warnings.warn(warning, stacklevel=2)
    network, times = site.network, time_index(results.times_s, first)
    times = times if first is None else times.tz_convert(site.zone)
    pressures = pd.DataFrame(np.nan_to_num(results.pressures_m), times, network.node_ids)
    return {
        "pressure_m": pressures,
        "demand_lps": pd.DataFrame(np.nan_to_num(results.demands_lps), times, network.node_ids),
        "flow_lps": pd.DataFrame(np.nan_to_num(results.flows_lps), times, network.link_ids),
        "level_m": pressures[[tank.id for tank in network.tanks]].copy(),
    }
