"""The whole network hour by hour: through its recorded past, then on under a plan."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Action, Conditions, Model, file_time_s
from simulator_twin.quality.past_flows import PastState

# Chosen by judgement.
SHOWN_HOURS = 24
"""How far back the frames go."""
AGEING_HOURS = 96
"""Water age is simulated from zero this long ago, so older water shows as younger than it is."""
MAX_SOLVES_PER_HOUR = 2000
"""Ends a simulation that is stuck in tiny steps."""

HOUR = timedelta(hours=1)


@dataclass(frozen=True, eq=False)
class Frames:
    times: list[datetime]
    pressures_m: Floats
    flows_lps: Floats
    ages_h: Floats


@dataclass(frozen=True, eq=False)
class FrameRequest:
    model: Model
    zone: tzinfo
    past_states: Sequence[PastState]
    now: datetime
    conditions: Conditions
    """From now on."""
    actions: Sequence[Action]
    horizon_s: int


def make_frames(request: FrameRequest) -> Frames:
    """Simulates the past from the recorded states, then the future under the plan's actions.

    Hours before the first record run on the file's own rules. They age the water, but are not
    shown.
    """
    model, network, past_states = request.model, request.model.network, request.past_states
    engine, times = Engine(replace(model, step_s=HOUR_S)), [state.at for state in past_states]
    frames, shown, this_hour = (
        Trace(network, "quality"),
        [],
        request.now.replace(minute=0, second=0, microsecond=0),
    )
    engine.quality.start_age()
    for at in (this_hour - hours * HOUR for hours in range(AGEING_HOURS, -1, -1)):
        when = file_time_s(network, at, request.zone)
        # A state recorded up to five minutes after the hour stands for that hour.
        if known := bisect_right(times, at + HOUR / 12):
            past_states[known - 1].enter(engine, when)
        else:
            engine.begin_at(when, np.ones(len(model.zones)))
        if known and at >= this_hour - SHOWN_HOURS * HOUR:
            engine.solve(frames)
            shown.append(at)
        engine.max_solves = engine.solves + MAX_SOLVES_PER_HOUR
        engine.advance(int(min(HOUR, request.now - at).total_seconds()), Trace(network, rows=4))

    levels = request.conditions.levels_m
    engine.conditions = request.conditions
    engine.set_mains(request.conditions.mains)
    engine.jump(0, [levels.get(tank.id, tank.initial_level_m) for tank in network.tanks])
    for link in network.controlled_links.tolist():
        engine.hand_back(link)
    engine.set_positions(request.conditions.positions)
    engine.follow(request.actions)
    for at_s in range(
        int((this_hour + HOUR - request.now).total_seconds()), request.horizon_s + 1, HOUR_S
    ):
        engine.max_solves = engine.solves + MAX_SOLVES_PER_HOUR
        engine.advance(at_s, Trace(network, rows=4))
        engine.solve(frames)
        shown.append(request.now + timedelta(seconds=at_s))
    pressures = frames.field("heads") - network.elevations_m
    return Frames(shown, pressures, frames.field("flows").copy(), frames.field("quality").copy())
