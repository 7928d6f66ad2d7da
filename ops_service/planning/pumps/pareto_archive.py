"""The schedules that no other beats on both cost and reliability."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ops_service.planning.pumps.evaluation import Outcome

MAX_POINTS = 60
"""The most schedules on a front. Chosen by judgement."""


class Archive:
    """`points` runs from the cheapest to the most reliable."""

    def __init__(self) -> None:
        self.points: list[Outcome] = []

    def add(self, new: Outcome) -> None:
        if new.breach or any(p.cost <= new.cost and p.index >= new.index for p in self.points):
            return
        kept = [p for p in self.points if p.cost < new.cost or p.index > new.index]
        self.points = sorted([*kept, replace(new, trace=None)], key=lambda p: p.cost)
        if len(self.points) > MAX_POINTS:  # drop the most crowded
            places = self._places()
            del self.points[1 + int((places[2:] - places[:-2]).sum(axis=1).argmin())]

    def extend(self, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            self.add(outcome)

    def knee(self) -> Outcome:
        """The point furthest from the straight line between the two ends."""
        places = self._places()
        return self.points[int((places[:, 1] - places[:, 0]).argmax())]

    def _places(self) -> np.ndarray:
        """By point: its cost and index, each scaled to run from 0 to 1 along the front."""
        places = np.array([(p.cost, p.index) for p in self.points])
        return np.asarray((places - places[0]) / np.maximum(places[-1] - places[0], 1e-12))
