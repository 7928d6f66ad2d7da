"""A plan as DataFrames. It goes by the types of the plan's fields, and so follows new ones."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from datetime import datetime
from typing import Any, get_args, get_origin

import pandas as pd
from pydantic import BaseModel

from ops_service.frames.time_series import time_index
from ops_service.planning.plan import Plan


def plan_frames(plan: Plan, *, start: datetime | None = None) -> dict[str, pd.DataFrame]:
    """`schedule`, `summary`, and a frame for each list in the plan, under the field's name."""
    if not isinstance(plan, Plan):
        raise ValueError(f"plan: give a Plan, not {type(plan).__name__}")
    if not isinstance(start, datetime | None) or start is pd.NaT:
        raise ValueError(f"start: give a datetime, not {start!r}")
    frames, summary = {"schedule": _schedule(plan, start)}, {}
    times = time_index(plan.times_s, start)
    for name, kind, value in _fields(plan, plan.model_dump()):
        item = next(iter(get_args(kind)[-1:]), None)
        if name == "times_s":
            continue
        if isinstance(value, list) and (columns := _columns(item)):
            frames[name] = pd.json_normalize(value) if value else pd.DataFrame(columns=columns)
        elif isinstance(value, list):
            is_timed = item is float and "." not in name and len(value) == len(times)
            frames[name] = pd.DataFrame({name: value}, times if is_timed else None)
        elif isinstance(value, dict) and get_origin(item) in (list, tuple):
            frames[name] = _by_asset(value, times)
        else:
            summary[name] = value
    return frames | {"summary": pd.json_normalize(summary)}


def _fields(model: BaseModel, dump: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Name, type and plain value. Those of a part of the plan are named as in own_rules.cost."""
    for name, field in type(model).model_fields.items():
        if isinstance(value := getattr(model, name), BaseModel):
            for inner, kind, plain in _fields(value, dump[name]):
                yield f"{name}.{inner}", kind, plain
        elif value is not None and name in dump:
            kinds = [each for each in get_args(field.annotation) if each is not type(None)]
            is_optional = len(kinds) < len(get_args(field.annotation))
            yield name, kinds[0] if is_optional else field.annotation, dump[name]


def _columns(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "model_fields", ()))


def _by_asset(lists: dict[str, Any], times: pd.Index) -> pd.DataFrame:
    """A column for each list, and two for each pair of a low and a high one."""
    columns: dict[object, pd.Series] = {}
    for asset, values in lists.items():
        if isinstance(values, tuple) and len(values) == 2 and isinstance(values[0], list):
            columns[asset, "low"], columns[asset, "high"] = map(pd.Series, values)
        else:
            columns[asset] = pd.Series(values)
    if not columns:
        return pd.DataFrame(index=times)
    frame = pd.DataFrame(columns)
    return frame.set_axis(times) if len(frame) == len(times) else frame


def _schedule(plan: Plan, start: datetime | None) -> pd.DataFrame:
    """What each device has been told, at the plan's times and at each action's."""
    told: dict[tuple[str, str], dict[int, float]] = {}
    for action in plan.actions:
        told.setdefault((action.kind, action.target), {})[action.at_s] = action.value
    times_s = sorted({*plan.times_s, *(action.at_s for action in plan.actions)})
    names = pd.MultiIndex.from_tuples(list(told), names=["kind", "target"])
    values = [[each.get(at_s) for each in told.values()] for at_s in times_s]
    return pd.DataFrame(values, time_index(times_s, start), names, dtype=float).ffill()
