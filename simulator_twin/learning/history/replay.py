"""Runs a twin over recorded telemetry and measures how well it predicted the readings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.demand.bursts import Burst
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.playback import Playback, Readings
from simulator_twin.estimation.tracker import Switch
from simulator_twin.estimation.twin import Twin
from simulator_twin.learning.learner import Learner
from simulator_twin.network.elements import HOUR_S


@dataclass
class Exclusion:
    """A time for which a sensor was left out."""

    sensor: str
    since: datetime
    why: str
    until: datetime | None = None
    is_blamed: bool = False
    """False if it was only doubted, until the model had been corrected or the doubt had passed."""


@dataclass
class BurstAlarm:
    burst: Burst
    raised: datetime
    cleared: datetime | None = None
    is_mistaken: bool = False
    """It was cleared since a pump that delivers less explains the readings better."""


@dataclass
class Replayed:
    steps: int = 0
    residuals: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    hour_ahead: dict[str, list[tuple[float, float]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    """By level sensor: the twin's error an hour ahead, and that of expecting no change."""
    exclusions: list[Exclusion] = field(default_factory=list)
    bursts: list[BurstAlarm] = field(default_factory=list)
    accuracies: list[float] = field(default_factory=list)


def replay(
    twin: Twin,
    playback: Playback,
    scored_from: datetime | None = None,
    watch: Callable[[Estimate, Readings, Sequence[Switch]], None] | None = None,
    learner: Learner | None = None,
    holds_out: bool = False,
) -> Replayed:
    """Before `scored_from` errors are not counted. With `holds_out`, the twin takes no new model
    from then on, though the learner goes on fitting.
    """
    left_out: dict[str, Exclusion] = {}
    found, tanks = Replayed(), [tank.id for tank in twin.model.network.tanks]
    levels = {s.name: tanks.index(s.element) for s in playback.sensors if s.measure == "level"}
    prediction: tuple[datetime, Floats, Readings] | None = None
    for now, readings, switches in playback:
        estimate = twin.update(now, readings, switches)
        if watch is not None:
            watch(estimate, readings, switches)
        reasons = estimate.suspects
        for name in left_out.keys() - reasons.keys():
            left_out.pop(name).until = now
        for name, why in reasons.items():
            if name not in left_out:
                found.exclusions.append(left_out.setdefault(name, Exclusion(name, now, why)))
            left_out[name].is_blamed |= name not in estimate.doubted
        _note_bursts(found.bursts, twin.bursts(), now)
        if scored_from is None or now >= scored_from:
            found.steps += 1
            found.accuracies += [] if estimate.accuracy is None else [estimate.accuracy]
            for name, residual in estimate.residuals.items():
                found.residuals[name].append(residual)
            if prediction is not None and prediction[0] == now:
                _, ahead, before = prediction
                for name in levels.keys() & readings.keys() & before.keys():
                    level = readings[name][1]
                    found.hour_ahead[name].append(
                        (level - ahead[levels[name]], level - before[name][1])
                    )
        if levels and (now.timestamp() - playback.phase_s) % HOUR_S == 0:
            prediction = (now + timedelta(hours=1), twin.levels_in_an_hour(), readings)
        if learner is not None:
            learner.note(estimate, readings, switches)
            if learner.is_due:
                learner.fit_now(not (holds_out and scored_from and now >= scored_from))
                _note_bursts(found.bursts, twin.bursts(), now, learner.known.mistaken_burst)
    if learner is not None:
        learner.finish()
    return found


def _note_bursts(
    alarms: list[BurstAlarm],
    standing: Sequence[Burst],
    now: datetime,
    mistaken: Burst | None = None,
) -> None:
    """A new model restates the sizes of young bursts, so one is known by its zone and start."""
    new = {(burst.zone, burst.since): burst for burst in standing}
    for alarm in alarms:
        if new.pop((alarm.burst.zone, alarm.burst.since), None):
            alarm.cleared = None
        elif alarm.cleared is None:
            alarm.cleared = now
            alarm.is_mistaken = mistaken is not None and mistaken.since == alarm.burst.since
    alarms += [BurstAlarm(burst, now) for burst in new.values()]


def mean_absolute_error(errors: object) -> float:
    """The mean absolute error."""
    return float(np.abs(np.asarray(errors)).mean())
