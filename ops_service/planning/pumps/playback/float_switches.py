"""Brings a live schedule inside its limits, as float switches and pressure switches would.

It plays the schedule forward. It stops a feeder before its tank gets too high, starts one before
it gets too low, and switches the pump that helps most when a pressure is out of its limits. One
such pass mends what the linear steps cannot foresee, such as a small tank that takes all the flow
once its neighbour is full.
"""

from __future__ import annotations

import contextlib

import numpy as np

from ops_service.planning.pumps.evaluation import Evaluator, Outcome
from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.playback.governor import looks_at
from ops_service.planning.pumps.schedule import start_slots, switches
from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.toolkit import SolverError

# These were chosen by judgement.
BACKOFF_M = 0.02
"""The float switches sit this far inside the limits, since flows drift."""
HELPING_SHARE = 0.5
"""A pump is switched for the pressures only if it mends this much of some consumers' shortfall."""
HOPELESS_S = 3600
"""A pressure that no pump could mend is passed over for so long."""
TRIAL_RUNS = 1
"""The work, in whole simulations, that may go to finding such pumps."""


def mended(evaluator: Evaluator, outcome: Outcome, strictness: float) -> Outcome:
    """The outcome itself, unless it is of a live plan and the switches make it better."""
    trace, limits = outcome.trace, evaluator.firm_limits
    if trace is None or not (evaluator.problem.soft_margins and outcome.breach):
        return outcome
    times_s, levels_m = trace.times_s[1:], trace.levels_m[1:]
    outside = (levels_m < limits.floors_m(times_s)) | (levels_m > limits.ceilings_m(times_s))
    if outside.any() or (evaluator.charges.pressure_margins(trace, limits) < 0).any():
        with contextlib.suppress(SolverError):
            speeds = _Playback(evaluator, outcome.speeds).play()
            if not np.array_equal(speeds, outcome.speeds):
                found = evaluator(speeds)
                return min(outcome, found, key=lambda each: each.weighed(strictness))
    return outcome


class _Playback:
    """A switch overrules a pump until the schedule agrees with it, so that it adds few starts."""

    def __init__(self, evaluator: Evaluator, wanted: Floats) -> None:
        self._evaluator, self._engine, self._wanted = evaluator, evaluator.engine, wanted
        self._problem = problem = evaluator.problem
        self._floors_m = evaluator.firm_limits.floors_m(problem.edges_s[1:]) + BACKOFF_M
        self._ceilings_m = evaluator.firm_limits.ceilings_m(problem.edges_s[1:]) - BACKOFF_M
        self._min_rest_s, self._min_run_s = np.array(
            [(pump.min_rest_s, pump.min_run_s) for pump in problem.pumps]
        ).T
        self._next_switch_s, self._starts_due = np.zeros((2, *wanted.shape))
        """By row and slot: when the schedule next switches it, and its later starts on that day."""
        slots, days = np.arange(problem.slots), problem.days
        for k, on in enumerate(wanted > 0):
            ends = np.append(switches(on), problem.slots)
            self._next_switch_s[k] = problem.edges_s[ends[np.searchsorted(ends, slots, "right")]]
            for start in start_slots(problem, k, on):
                self._starts_due[k, :start] += days[:start] == days[start]
        self._on = np.array([pump.running for pump in problem.pumps])
        self._overruled, self._free_from_s = np.zeros(len(wanted), bool), np.zeros(len(wanted))
        self._starts_left = np.array([problem.starts_allowed(k) for k in range(len(wanted))])
        self._rescues: dict[int, tuple[int, float]] = {}
        """By row that was started for a tank: which, and the metres a second that it was losing."""
        self._hopeless_until_s = np.zeros(len(problem.network.consumers))
        self._trials_left = TRIAL_RUNS * evaluator.solves_per_run

    def play(self) -> Floats:
        problem, evaluator, speeds = self._problem, self._evaluator, self._wanted.copy()
        evaluator.rewind(self._engine)
        self._engine.max_solves = self._engine.solves + 20 * int(evaluator.solves_per_run)
        for first, end in looks_at(problem, self._wanted):
            on = self._choose(first, end)
            speeds[:, first:end] = self._set(on, first)[:, None]
            changed = on != self._on
            self._free_from_s[changed] = problem.edges_s[first] + self._least_s(on)[changed]
            self._starts_left[changed & on, problem.days[first]] -= 1
            self._on, self._overruled = on, on != (self._wanted[:, first] > 0)
            trace = Trace(problem.network, rows=4)
            self._engine.advance(int(problem.edges_s[end]), trace, evaluator.max_unsolved)
            evaluator.spend(len(trace.recorded_s))
        return round_schedule(problem, np.sign(speeds), speeds, timing_weight=4)

    def _choose(self, slot: int, end: int) -> Flags:
        """Which pumps run from now on."""
        problem = self._problem
        must, starts_left = problem.must[:, slot], self._starts_left[:, problem.days[slot]]
        is_free = np.isnan(must) & (self._free_from_s <= problem.edges_s[slot])
        is_free &= self._on | (starts_left > 0)
        can_restart = starts_left >= self._starts_due[:, slot]
        self._end_rescues(slot, is_free & can_restart)
        follows = is_free & ~self._overruled & (can_restart | ~self._on)
        on = np.where(follows, self._wanted[:, slot] > 0, self._on)
        on = np.where(np.isnan(must), on, must > 0)
        while True:
            state = self._solve(on, slot)
            row = self._for_levels(state, on, is_free, slot, end)
            if row is None and (row := self._for_pressures(state, on, is_free, slot, end)) is None:
                return np.asarray(on)
            on[row], is_free[row] = not on[row], False

    def _for_levels(
        self, state: Trace, on: Flags, is_free: Flags, slot: int, end: int
    ) -> int | None:
        """The row to switch, if any."""
        helpers = self._helpers(state, on, slot, end) & is_free
        if not helpers.any():
            return None
        tank = int(helpers.any(axis=1).argmax())
        # A switch that is put off costs no start, nor does one that is only brought forward.
        due_s = np.where((on != self._on) | self._overruled, 0, self._next_switch_s[:, slot])
        row = int(np.where(helpers[tank], due_s, np.inf).argmin())
        self._rescues.pop(row, None)
        if not on[row]:
            self._rescues[row] = tank, -self._rises_m_per_s(state)[tank]
        return row

    def _helpers(self, state: Trace, on: Flags, slot: int, end: int) -> Flags:
        """By tank and row: the tank is about to pass a limit, and switching that would help."""
        problem, rises = self._problem, self._rises_m_per_s(state)
        adverse = problem.feeders & (on == (rises > 0)[:, None])
        bound_s = (on != self._on) * self._least_s(on)  # what is switched now stays so
        ahead_s = np.maximum((adverse * bound_s).max(axis=1), np.ptp(problem.edges_s[[slot, end]]))
        ahead_m = state.levels_m[0] + rises * ahead_s
        too_low = (rises < 0) & (ahead_m < self._floors_m[end - 1])
        too_high = (rises > 0) & (ahead_m > self._ceilings_m[end - 1])
        return np.asarray(adverse & (too_low | too_high)[:, None])

    def _for_pressures(
        self, state: Trace, on: Flags, is_free: Flags, slot: int, end: int
    ) -> int | None:
        short_m, now_s = self._short_m(state), self._problem.edges_s[slot]
        if self._trials_left <= 0 or not short_m[self._hopeless_until_s <= now_s].any():
            return None
        options, is_liftable = [], np.zeros(len(short_m), dtype=bool)
        for row in np.flatnonzero(is_free).tolist():
            other = on ^ (np.arange(len(on)) == row)
            tried, self._trials_left = self._solve(other, slot), self._trials_left - 1
            gains_m = short_m - self._short_m(tried)
            is_liftable |= (lifted := gains_m > HELPING_SHARE * short_m)
            helps = lifted.any() and gains_m.sum() > HELPING_SHARE * short_m[lifted].sum()
            if helps and not self._helpers(tried, other, slot, end)[:, row].any():
                is_new = on[row] == self._on[row]
                options.append((-gains_m.sum(), is_new, self._next_switch_s[row, slot], row))
        if is_free.any():
            self._hopeless_until_s[(short_m > 0) & ~is_liftable] = now_s + HOPELESS_S
        return min(options)[-1] if options else None

    def _end_rescues(self, slot: int, may_stop: Flags) -> None:
        """Of the tanks that would now last until their pump is due anyway."""
        levels_m = self._engine.levels_m()
        for row, (tank, falls) in list(self._rescues.items()):
            wait_s = self._next_switch_s[row, slot] - self._problem.edges_s[slot]
            lasts = levels_m[tank] - falls * wait_s > self._floors_m[slot:, tank].max()
            if not self._overruled[row] or (
                lasts and may_stop[row] and wait_s >= self._min_rest_s[row]
            ):
                self._overruled[row] = False
                del self._rescues[row]

    def _least_s(self, on: Flags) -> Floats:
        return np.asarray(np.where(on, self._min_run_s, self._min_rest_s))

    def _short_m(self, state: Trace) -> Floats:
        """By consumer."""
        margins_m = self._evaluator.charges.pressure_margins(state, self._evaluator.firm_limits)
        return np.asarray(np.maximum(-margins_m[0], 0))

    def _rises_m_per_s(self, state: Trace) -> Floats:
        areas_m2 = self._problem.network.tank_areas_m2(state.levels_m[0])
        return np.asarray(state.tank_inflows_lps[0] / 1000 / areas_m2)

    def _solve(self, on: Flags, slot: int) -> Trace:
        state = Trace(self._problem.network, rows=1)
        self._set(on, slot)
        self._evaluator.spend(1)
        self._engine.solve(state)
        return state

    def _set(self, on: Flags, slot: int) -> Floats:
        """Returns the speeds."""
        problem, wanted = self._problem, self._wanted[:, slot]
        speeds = np.where(on, np.where(wanted > 0, wanted, problem.fastest), 0.0)
        positions = (speeds * problem.full_positions).tolist()
        for link, position in zip(problem.links, positions, strict=True):
            self._engine.set_position(link, position)
        return speeds
