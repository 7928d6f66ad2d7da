"""Gathers samples into stretches in which no pump or valve moved, and those into periods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.leaks.samples import Sample
from simulator_twin.network.elements import HOUR_S

# Chosen by judgement.
PERIOD_S = 6 * HOUR_S
"""A leak's flow is taken to be steady for so long."""
DAY_PERIODS = 4
LONGEST_STRETCH_S, SOLVED_EVERY_S = 2 * HOUR_S, 900
MOST_STRETCHES = 6
"""Of a period. The longest are kept."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """Its arrays have a row for each moment at which the model is to be solved."""

    times_s: Floats
    values: Floats
    levels_m: Floats
    positions: Mapping[str, float]
    rises_m_per_s: Floats
    """By tank, from its first sample to its last. NaN if it has only one."""
    seconds: float


class PeriodRecorder:
    def __init__(self) -> None:
        self.ended: list[tuple[int, list[Stretch]]] = []
        """Each with its number, counted from 1970. The caller takes them away."""
        self._samples: list[Sample] = []

    def add(self, sample: Sample) -> None:
        if self._samples and sample.at_s // PERIOD_S != self._samples[0].at_s // PERIOD_S:
            self.ended.append((int(self._samples[0].at_s // PERIOD_S), stretches_of(self._samples)))
            self._samples = []
        self._samples.append(sample)


def stretches_of(samples: list[Sample]) -> list[Stretch]:
    """Of one period's samples. Denser ones are averaged to one for each SOLVED_EVERY_S."""
    runs: list[list[Sample]] = []
    for sample in samples:
        is_late = not runs or sample.at_s - runs[-1][0].at_s >= LONGEST_STRETCH_S
        if is_late or sample.switched_s is not None:
            runs.append([])
        runs[-1].append(sample)
    longest = sorted(runs, key=len, reverse=True)[:MOST_STRETCHES]
    return [_stretch(run) for run in runs if any(run is each for each in longest)]


def _stretch(run: list[Sample]) -> Stretch:
    bins = [list(each) for _, each in groupby(run, key=lambda s: s.at_s // SOLVED_EVERY_S)]
    seconds = run[-1].at_s - run[0].at_s
    return Stretch(
        np.array([np.mean([s.at_s for s in each]) for each in bins]),
        np.array([np.mean([s.values for s in each], axis=0) for each in bins]),
        np.array([np.mean([s.levels_m for s in each], axis=0) for each in bins]),
        run[0].positions,
        (run[-1].levels_m - run[0].levels_m) / (seconds or np.nan),
        seconds,
    )
