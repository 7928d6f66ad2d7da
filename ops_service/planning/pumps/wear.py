"""Shares the running among a station's equal pumps, so that their hours even out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ops_service.planning.plan import Margin
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import obeys_rules, start_slots, switches
from simulator_twin.arrays import Floats
from simulator_twin.network.elements import HOUR_S

# These were chosen by judgement. The second of each pair is for a live plan, which is made anew
# every hour and should not keep changing its mind.
TOLERANCE_HOURS = (0.5, 2.0)
"""A pump may run this much more than its share."""
START_HOURS = (0.5, 6.0)
"""One more start must even out at least this much."""
MAX_CUTS = 100


class Wear:
    def __init__(self, problem: PumpProblem) -> None:
        self._problem, is_live = problem, not problem.cyclic
        self._slot_hours = np.diff(problem.edges_s) / HOUR_S
        self._tolerance = max(TOLERANCE_HOURS[is_live], problem.step_s / HOUR_S / 2)
        self._start_hours = START_HOURS[is_live]
        self._before = np.array([pump.hours_run for pump in problem.pumps])
        self.groups: list[tuple[str, list[int]]] = []
        """Each station's name, with the rows of some equal pumps in it."""
        for station in problem.operating.stations:
            alike: dict[object, list[int]] = {}
            for row, column in enumerate(problem.columns):
                is_free = np.isnan(problem.held[row]).any()
                if station.even_wear and column in station.columns and is_free:
                    alike.setdefault(problem.likeness(row, with_holds=False), []).append(row)
            self.groups += [(station.name, rows) for rows in alike.values() if len(rows) > 1]

    def uneven_hours(self, speeds: Floats) -> float:
        """What pumps run beyond their shares and the tolerance."""
        over = (self._over(speeds, rows) - self._tolerance for _, rows in self.groups)
        return float(sum(each.clip(0).sum() for each in over))

    def even_out(self, speeds: Floats) -> Floats:
        """The same pumping at each moment, by the pumps that have run least."""
        for _, rows in self.groups:
            for _ in range(3 * len(rows)):
                over = self._over(speeds, rows)
                if over.max() <= self._tolerance:
                    break
                swapped = self._best_swap(speeds, rows, over)
                if swapped is None:
                    break
                speeds = swapped
        return speeds

    def margins(self, speeds: Floats) -> Iterator[Margin]:
        pumps, hours = self._problem.pumps, self._before + (speeds > 0) @ self._slot_hours
        for station, rows in self.groups:
            if not np.isnan(speeds[rows]).any():
                totals = ", ".join(f"{pumps[k].id} at {hours[k]:,.1f} h" for k in rows)
                over = round(float(self._over(speeds, rows).max()), 2)
                is_uneven = over > 2 * self._tolerance
                does = f"runs a pump {over:.1f} h beyond its share" * is_uneven
                yield Margin(
                    asset=station,
                    limit="wear",
                    at_s=self._problem.horizon_s,
                    amount=-over if is_uneven else 0,
                    unit="h",
                    text=f"station {station} {does or 'shares the running'} for even wear, "
                    f"and ends with {totals}",
                )

    def _over(self, speeds: Floats, rows: list[int]) -> Floats:
        """By pump: its hours beyond the share that would level the totals as far as can be."""
        on, before = speeds[rows] > 0, self._before[rows]
        hours = on @ self._slot_hours
        must = self._problem.must[rows]
        least = ((on | (must == 0)).all(axis=0) & on | (must == 1)) @ self._slot_hours
        most = ((on & (must != 1)).any(axis=0) & (must != 0) | on) @ self._slot_hours
        levels = np.unique([before + least, before + most])
        totals = np.clip(levels[:, None] - before, least, most).sum(axis=1)
        level = np.interp(hours.sum(), totals, levels)
        return np.asarray(hours - np.clip(level - before, least, most))

    def _best_swap(self, speeds: Floats, rows: list[int], over: Floats) -> Floats | None:
        """The busiest pump and the idlest exchange all that they do from some slot on."""
        problem = self._problem
        pair = [rows[over.argmax()], rows[over.argmin()]]
        on, is_free = speeds[pair] > 0, np.isnan(problem.held[pair]).all(axis=0)
        moved = np.cumsum((is_free * self._slot_hours * (1.0 * on[0] - on[1]))[::-1])[::-1]
        gains = over.max() - over.min() - np.abs(over.max() - moved) - np.abs(over.min() + moved)
        cuts = {
            *range(0, problem.slots, -(-problem.slots // MAX_CUTS)),
            *switches(on[0]),
            *switches(on[1]),
        }
        starts, best, best_gain = self._starts(speeds, pair), None, 1e-6
        for cut in sorted(cuts, key=lambda cut: -gains[cut]):
            if gains[cut] / 2 <= best_gain:
                break
            swapped = speeds.copy()
            swapped[pair, cut:] = np.where(is_free, speeds[pair[::-1]], speeds[pair])[:, cut:]
            gain = gains[cut] / 2 - self._start_hours * (self._starts(swapped, pair) - starts)
            if gain > best_gain and all(obeys_rules(problem, k, swapped[k] > 0) for k in pair):
                best, best_gain = swapped, gain
        return best

    def _starts(self, speeds: Floats, rows: list[int]) -> int:
        """A start that costs money counts many times."""
        problem = self._problem
        weight = 4 if problem.costs_per_start[problem.columns[rows[0]]] else 1
        return weight * sum(len(start_slots(problem, k, speeds[k] > 0)) for k in rows)
