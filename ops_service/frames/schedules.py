"""Turns a DataFrame of settings into actions, and checks them against the site."""

from __future__ import annotations

from collections.abc import Collection
from datetime import datetime

import numpy as np
import pandas as pd

from ops_service.frames.time_series import as_frame, as_numbers, as_times, in_utc, one_row_each
from ops_service.planning.plan import Plan
from ops_service.site.errors import suggest
from ops_service.site.site import Site
from simulator_twin.network.model import Action, ActionKind

ACTION_COLUMNS = ["at_s", "kind", "target", "value"]
PLAIN_KIND: ActionKind = "pump_speed"
"""Of a column that names only its device."""


def read_schedule(
    site: Site, schedule: object, start: datetime | None
) -> tuple[list[Action], datetime | None]:
    """Also returns the start, which a schedule by date and time has even if none is given."""
    if isinstance(schedule, Plan):
        actions = list(schedule.actions)
    elif set(ACTION_COLUMNS) <= set((frame := as_frame(schedule, "schedule")).columns):
        actions = _listed(frame)
    else:
        actions, start = _by_time(site, frame, start)
    targets = _targets(site)
    for action in actions:
        _check(action, targets)
    return actions, start


def _listed(frame: pd.DataFrame) -> list[Action]:
    numbers = as_numbers(frame[["at_s", "value"]], "schedule")
    if (missing := numbers.isna().any(axis=1)).any():
        raise ValueError(f"schedule: row {missing.idxmax()!r} lacks its at_s or value")
    found: dict[tuple[int, str, str], Action] = {}
    for at_s, kind, target, value in zip(
        numbers["at_s"], frame["kind"], frame["target"], numbers["value"], strict=True
    ):
        action = Action(round(at_s), kind, str(target), value)
        if found.setdefault((action.at_s, kind, action.target), action) != action:
            raise ValueError(f"schedule: {target!r} has different values at {at_s:g} s; keep one")
    return list(found.values())


def _by_time(
    site: Site, frame: pd.DataFrame, start: datetime | None
) -> tuple[list[Action], datetime | None]:
    """A missing value tells the device nothing new."""
    frame, index = as_numbers(frame, "schedule"), frame.index
    if not len(frame) or frame.columns.nlevels > 2:
        raise ValueError("schedule: give rows by time, and columns by pump or by (kind, target)")
    if index.dtype.kind in "iuf":
        if index.name != "at_s":
            raise ValueError(
                "schedule: its index holds plain numbers; "
                'give their unit, as in pd.to_timedelta(index, unit="h")'
            )
        index = pd.to_timedelta(index, unit="s")
    if not isinstance(index, pd.TimedeltaIndex):
        frame = in_utc(frame.set_axis(as_times(index, "schedule")), site.zone, "schedule")
        start = start or frame.index.min().to_pydatetime()
        index = frame.index - start
    if index.hasnans:
        raise ValueError(f"schedule: row {index.isna().argmax()} has no time; drop it")
    frame = one_row_each(frame.set_axis(index.round("s")), "schedule")
    actions = []
    for name, column in frame.items():
        kind, target = name if frame.columns.nlevels == 2 else (PLAIN_KIND, name)
        told = column.dropna()
        times_s = np.maximum(told.index.total_seconds(), 0).astype(int).tolist()
        last = None
        for at_s, value in dict(zip(times_s, told, strict=True)).items():
            if value != last:
                actions.append(Action(at_s, kind, str(target), value))
            last = value
    return actions, start


def _targets(site: Site) -> dict[str, tuple[str, Collection[str]]]:
    """By kind of action: what it acts on, and the site's names for those."""
    network = site.network
    pumps = {pump.id for pump in network.pumps}
    kinds = zip(network.link_ids, network.link_kinds, strict=True)
    pipes = {name for name, kind in kinds if kind == "pipe"}
    return {
        "pump_speed": ("pump", pumps),
        "valve_setting": ("valve", network.links.keys() - pumps - pipes),
        "throttle": ("pipe", pipes),
        "link_status": ("pipe or valve", network.links.keys() - pumps),
        "hydrant_flow": ("hydrant", site.model.hydrants),
        "supply": ("supply zone", site.model.supply_zones),
    }


def _check(action: Action, targets: dict[str, tuple[str, Collection[str]]]) -> None:
    if action.kind not in targets:
        raise ValueError(f"schedule: there is no kind {action.kind!r}; use {', '.join(targets)}")
    noun, names = targets[action.kind]
    if action.target not in names:
        raise ValueError(
            f"schedule: the site has no {noun} {action.target!r}{suggest(action.target, names)}"
        )
    is_switch = action.kind in ("link_status", "supply")
    if action.at_s < 0 or action.value < 0 or (is_switch and action.value not in (0, 1)):
        raise ValueError(
            f"schedule: {action.kind} of {action.target!r} is {action.value:g} at {action.at_s} s; "
            f"give {'0 or 1' if is_switch else 'no less than 0'}, from the start on"
        )
