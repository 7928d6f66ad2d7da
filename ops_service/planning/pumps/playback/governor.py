"""Brings a schedule inside the limits of its sources and stations, as a station's PLC would.

It plays the schedule forward. Where a change would pass a limit on flow, power, pumps running or
the pace of change, it makes as much of the change as it may, and tries the rest again later.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ops_service.planning.pumps.evaluation import Evaluator
from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.problem import PumpProblem
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import HOUR_S

# These were chosen by judgement.
LOOK_EVERY_S = 900
RAMP_SHARE = 0.95
"""It uses this much of the allowed change, as flows also drift with the levels."""
SPEED_STEPS = 7


def looks_at(
    problem: PumpProblem, wanted: Floats, also_s: ArrayLike = ()
) -> Iterator[tuple[int, int]]:
    """The slots at which a schedule is looked at as it is played, each with the next one."""
    starts_s = problem.edges_s[:-1]
    is_due = (np.diff(starts_s // LOOK_EVERY_S, prepend=-1) > 0) | np.isin(starts_s, also_s)
    is_due[1:] |= (wanted[:, 1:] != wanted[:, :-1]).any(axis=0)
    return pairwise([*np.flatnonzero(is_due).tolist(), problem.slots])


class Governor:
    def __init__(self, evaluator: Evaluator, around: Trace) -> None:
        """`around` is the run of the schedule to be governed."""
        self._evaluator, self._engine = evaluator, evaluator.engine
        self._problem = problem = evaluator.problem
        self._operating = evaluator.charges.operating
        self._sources = self._operating.sources
        self._pasts = [list(source.past.last_hour) for source in self._sources]
        """By source: each flow so far, with the time until which it held."""
        if problem.cyclic:
            untils_s = (around.times_s[1:] - problem.horizon_s).tolist()
            flows_lps = self._operating.flows_in(around)[:-1].T.tolist()
            self._pasts = [
                list(zip(untils_s, flows_lps[k], strict=True)) for k in range(len(self._sources))
            ]
        self._changes = np.zeros((len(self._sources), problem.days[-1] + 1), dtype=int)

    def govern(self, wanted: Floats) -> Floats:
        problem, edges_s = self._problem, self._problem.edges_s
        self._evaluator.rewind(self._engine)
        self._engine.max_solves = self._engine.solves + 100 * int(self._evaluator.solves_per_run)
        speeds, running = wanted.copy(), [pump.running for pump in problem.pumps]
        now = (
            wanted[:, -1]
            if problem.cyclic
            else np.where(wanted[:, 0], wanted[:, 0], problem.slowest) * running
        )
        for first, end in looks_at(problem, wanted, self._operating.window_edges_s):
            now = self._choose(now, wanted[:, first], first, int(edges_s[end]))
            speeds[:, first:end] = now[:, None]
            self._play(now, first, int(edges_s[end]))
        return round_schedule(problem, np.sign(speeds), speeds, timing_weight=4)

    def _choose(self, now: Floats, wanted: Floats, slot: int, until_s: int) -> Floats:
        """The first option within the limits, or else the one that passes them least."""
        held, must = self._problem.held[:, slot], self._problem.must[:, slot]
        tried: dict[bytes, tuple[float, Floats]] = {}
        for option in self._options(now, wanted):
            option = np.where(np.isnan(held) & (must != (option == 0)), option, wanted)
            if option.tobytes() not in tried:
                if not (excess := self._excess(option, slot, until_s)):
                    return option
                tried[option.tobytes()] = excess, option
        return min(tried.values(), key=lambda each: round(each[0], 2))[1]

    def _options(self, now: Floats, wanted: Floats) -> Iterator[Floats]:
        """From the wanted speeds back to the present ones, and then to either side of both."""
        problem, rows = self._problem, np.arange(len(now))
        yield wanted
        changing = np.flatnonzero(now != wanted)
        is_variable = problem.slowest < problem.fastest
        shares = np.linspace(1, 0, SPEED_STEPS)[1:]
        ends = np.maximum([now, wanted], problem.slowest)
        for share in shares if is_variable[changing].any() else ():
            between = (ends[0] + share * (ends[1] - ends[0])).round(3)
            yield np.where(is_variable & (now + wanted > 0), between, wanted)
        yield from (np.where(rows == k, now, wanted) for k in changing)
        yield from (np.where(rows == k, wanted, now) for k in changing)
        yield now
        for share in shares if is_variable.any() else ():
            yield (wanted > 0) * (problem.slowest + share * (ends[1] - problem.slowest)).round(3)
        flipped = np.where(wanted > 0, 0, problem.fastest)
        yield from (np.where(rows == k, flipped, wanted) for k in rows)
        for station in self._operating.stations:
            yield np.where(np.isin(problem.columns, station.columns), 0, wanted)

    def _excess(self, speeds: Floats, slot: int, until_s: int) -> float:
        self._evaluator.spend(1)
        trace, now_s = Trace(self._problem.network, rows=1), self._engine.now_s
        self._set(speeds)
        self._engine.solve(trace)
        gauges = list(self._operating.state_gauges(trace, np.array([until_s])))
        excess, day = 0.0, self._problem.days[slot]
        for k, (source, past) in enumerate(zip(self._sources, self._pasts, strict=True)):
            flows_lps = source.flows_lps(trace.field("flows"))
            recent = tuple((at_s - now_s, lps) for at_s, lps in past if at_s > now_s - HOUR_S)
            tighter = replace(
                source,
                max_change_lps_per_hour=RAMP_SHARE * source.max_change_lps_per_hour,
                past=replace(source.past, last_hour=recent),
            )
            gauges += tighter.ramp_gauges(np.zeros(1, dtype=np.int64), flows_lps, cyclic=False)
            if source.max_changes is not None and past:
                is_spent = self._changes[k, day] >= source.changes_left(day + 1)[day]
                excess += bool(is_spent and source.is_change(np.array(past[-1][1]), flows_lps[0]))
        return excess + sum(float(gauge.excess[0]) for gauge in gauges)

    def _play(self, speeds: Floats, slot: int, until_s: int) -> None:
        trace = Trace(self._problem.network, rows=4)
        self._set(speeds)
        self._engine.advance(until_s, trace)
        self._evaluator.spend(len(trace.recorded_s))
        untils_s = [*trace.recorded_s[1:], until_s]
        for k, (source, past) in enumerate(zip(self._sources, self._pasts, strict=True)):
            flows_lps = source.flows_lps(trace.field("flows"))
            before_lps = np.append(past[-1][1] if past else flows_lps[0], flows_lps[:-1])
            self._changes[k, self._problem.days[slot]] += source.is_change(
                before_lps, flows_lps
            ).sum()
            past += zip(untils_s, flows_lps.tolist(), strict=True)

    def _set(self, speeds: Floats) -> None:
        positions = (speeds * self._problem.full_positions).tolist()
        for link, position in zip(self._problem.links, positions, strict=True):
            self._engine.set_position(link, position)
