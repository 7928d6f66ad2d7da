"""Runs the leak watch over recorded telemetry, which it meets as it would have live."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta, tzinfo

import numpy as np

from simulator_twin.estimation.playback import Playback
from simulator_twin.estimation.tracker import Tracker
from simulator_twin.leaks.leak import Leak
from simulator_twin.leaks.watch import LeakWatch
from simulator_twin.network.model import Model

LONGEST_STEP = timedelta(hours=2)
"""Of a gap in the record, only the end is simulated."""


@dataclass(frozen=True)
class FoundLeak:
    reported: Leak | None
    """As it was known when it was reported."""
    latest: Leak


def find_leaks(
    watch: LeakWatch,
    model: Model,
    playback: Playback,
    zone: tzinfo,
    on_progress: Callable[[float], None] = lambda _: None,
) -> list[FoundLeak]:
    reported: dict[int, Leak] = {}
    network, tracker = model.network, Tracker(model, zone, follow_rules=False)
    gauges = {s.element: s.name for s in playback.sensors if s.measure == "level"}
    before, scales = playback.moment(0), np.ones(len(model.zones))
    tracker.start(before)
    levels_m, positions = np.array(tracker.engine.levels_m()), tracker.positions()
    for step, (now, readings, switches) in enumerate(playback):
        # The rules are followed only for the links that no sensor shows, since that is slow.
        is_all_seen = tracker.seen >= set(network.ruled_links) or not watch.uses_pressures
        if switches or not is_all_seen:
            span = now if is_all_seen else max(before, now - LONGEST_STEP), now
            levels_m = tracker.advance(levels_m, span, switches, scales)
            positions = tracker.positions()
        for k, tank in enumerate(network.tanks):
            levels_m[k] = readings.get(gauges.get(tank.id, ""), (now, levels_m[k]))[1]
        before = now
        watch.note(now, readings, positions, switches)
        if watch.is_due:
            watch.search(now)
            reported = {each.number: each for each in watch.leaks if each.reported_at} | reported
            on_progress(step / len(playback.times_s))
    return [FoundLeak(reported.get(leak.number), leak) for leak in watch.leaks]
