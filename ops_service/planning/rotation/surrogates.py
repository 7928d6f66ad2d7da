"""What changing an hour's pattern would do, known without simulating the whole horizon."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.rotation.evaluation import Evaluator, transposed
from simulator_twin.arrays import Floats
from simulator_twin.network.toolkit import SolverError

# Both were chosen by judgement.
MOST_VALUES_KEPT = 30_000_000
"""The table is emptied once it holds this many numbers, which take 240 MB."""
OFFSET_SHARE = 0.1
"""To measure its effect, a tank's level is moved towards its middle by this share of its range."""


class Surrogate(Protocol):
    def change(self, hour: int, old: int, new: int) -> Floats: ...


class Table:
    """Each hour's vector for each pattern, simulated when first asked for.

    It serves where nothing is stored, so that hours are independent. Hours that are alike share
    their entries.
    """

    def __init__(self, evaluator: Evaluator, everyone: Floats) -> None:
        self._evaluator = evaluator
        alike: dict[tuple[bytes, frozenset[str]], int] = {}
        traits = np.hstack([everyone, evaluator.wanted_m3])
        rounded = (traits / (np.abs(traits).max(axis=0) + 1e-12)).round(3)
        self._stands_for = [
            alike.setdefault((row.tobytes(), frozenset().union(*shut.values())), hour)
            for hour, (row, shut) in enumerate(zip(rounded, evaluator.scenario.shut, strict=True))
        ]
        self._known: dict[tuple[int, int], Floats] = {}

    def vector(self, hour: int, pattern: int) -> Floats:
        key = self._stands_for[hour], pattern
        if (vector := self._known.get(key)) is None:
            vector = self._evaluator.hour(*key)[0]
            if len(self._known) * len(vector) > MOST_VALUES_KEPT:
                self._known.clear()
            self._known[key] = vector
        return vector

    def change(self, hour: int, old: int, new: int) -> Floats:
        return self.vector(hour, new) - self.vector(hour, old)


class Slopes:
    """The effect of switching each group in each hour, measured around the last whole run.

    It includes what the changed tank levels do in later hours, which is why the hours are measured
    from last to first. The effects of several groups are taken to add up.
    """

    def __init__(self, evaluator: Evaluator, rows: list[int], table: Table | None) -> None:
        self._evaluator, self._table = evaluator, table
        tanks, hours = evaluator.scenario.network.tanks, evaluator.scenario.hours
        later = np.zeros((len(tanks), evaluator.used.stop + 1))  # by metre at the hour's end
        self._of_supplying: list[list[Floats]] = [[] for _ in range(hours)]
        for hour, pattern in reversed(list(enumerate(transposed(rows, hours)))):
            if evaluator.is_spent():
                raise Spent
            base = self._run(hour, pattern, None)
            for group in range(evaluator.groups):
                effect = self._effect(hour, pattern ^ 1 << group, None, base, later)
                self._of_supplying[hour].append(-effect if pattern >> group & 1 else effect)
            sizes = [
                OFFSET_SHARE
                * tank.range_m
                * (1 if level < tank.max_level_m - tank.range_m / 2 else -1)
                or 1e-6
                for tank, level in zip(tanks, evaluator.hours.start_levels_m(hour), strict=True)
            ]
            effects = [self._effect(hour, pattern, row, base, later) for row in np.diag(sizes)]
            later = np.reshape(effects, later.shape) / np.reshape(sizes, (-1, 1))

    def change(self, hour: int, old: int, new: int) -> Floats:
        total, differing = None, old ^ new
        while differing:
            group = differing.bit_length() - 1
            differing ^= 1 << group
            effect = self._of_supplying[hour][group]
            effect = effect if new >> group & 1 else -effect
            total = effect if total is None else total + effect
        assert total is not None
        return total

    def _run(
        self, hour: int, pattern: int, level_offsets_m: Floats | None
    ) -> tuple[Floats, Floats]:
        if self._table is not None:
            return self._table.vector(hour, pattern), np.zeros(0)
        return self._evaluator.hour(hour, pattern, level_offsets_m)

    def _effect(
        self,
        hour: int,
        pattern: int,
        level_offsets_m: Floats | None,
        base: tuple[Floats, Floats],
        later: Floats,
    ) -> Floats:
        try:
            vector, levels = self._run(hour, pattern, level_offsets_m)
        except SolverError:
            return np.zeros_like(base[0])
        return np.asarray(vector - base[0] + (levels - base[1]) @ later)
