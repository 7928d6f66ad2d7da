"""A beam search: dynamic programming over tank levels, with EPANET taking each hour's step.

A path is a schedule up to some hour. Each hour, every path is extended by every pump setting that
the switching rules allow, and the hour is simulated. Paths that reach nearly the same levels with
the same pumps running have nearly the same future, so only the best of them go on. That keeps their
number near the beam's width instead of growing exponentially.

It suits networks with few pumps and tanks, where it finds shapes that no local step would.
"""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import dataclass, fields, replace

import numpy as np

from ops_service.planning.pumps.evaluation import STRICT, Evaluator
from ops_service.planning.pumps.linear.groups import settings_of
from ops_service.planning.pumps.linear.hourly_effects import EffectsMeter
from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.hydraulics.trace import Detail, Trace
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.toolkit import SolverError

# The values here, and the unnamed factors in this module, were chosen by judgement.
MAX_GAP_SHARE = 0.12
"""A path this share of a whole plan's cost behind the leader is dropped."""
MAX_FAULT_RATIO = 1.5
"""A path with more than this multiple of the least faults is dropped."""
STORAGE_FINENESS = 10
"""The total water stored is divided into cells this many times finer than each tank's level."""


@dataclass(frozen=True, eq=False)
class _Paths:
    """Partial schedules, one per row."""

    parent: Ints
    setting: Ints
    state: Ints
    """Paths that differ only in which identical pump ran share their hydraulic state."""
    cost: Floats
    faults: Floats
    peak_kw: Floats
    on: Flags
    began_on: Flags
    starts: Ints
    free_from_s: Ints

    def take(self, rows: Ints) -> _Paths:
        return _Paths(*(getattr(self, each.name)[rows] for each in fields(self)))


def beam_search(
    meter: EffectsMeter,
    width: int,
    water_worth: Floats,
    rng: np.random.Generator,
    most_starts: Ints | None = None,
) -> list[Floats]:
    """Up to two schedules: the best if faults weigh heavily, and the best if they weigh little.

    The second may be cheaper once polishing has mended it. `water_worth` is the money that a metre
    in each tank is worth; without it, the path that pumps least would always lead. `most_starts`,
    by pump, allows fewer starts a day than the rules do.
    """
    evaluator = meter.evaluator
    problem = evaluator.problem
    pumps = len(problem.pumps)
    settings = np.array(settings_of(problem, list(range(pumps))))
    alike = settings.copy()
    for identical in problem.identical:
        alike[:, identical] = -np.sort(-settings[:, identical])
    distinct, distinct_of = np.unique(alike, axis=0, return_inverse=True)
    evaluator.rewind(evaluator.engine)
    levels = np.array([evaluator.engine.levels_m()])
    start = Trace(problem.network, "positions")
    evaluator.engine.solve(start)
    positions = start.positions(meter.ruled) if len(meter.ruled) else np.zeros((1, 0))
    running = np.array([[pump.running and not problem.cyclic for pump in problem.pumps]])
    zero = np.zeros(1, dtype=int)
    most = np.array([pump.max_starts for pump in problem.pumps])
    most = most if most_starts is None else np.minimum(most, most_starts)
    made = np.minimum([[pump.starts_made for pump in problem.pumps]], most)
    paths = _Paths(
        zero, zero, zero, np.zeros(1), np.zeros(1), np.zeros(1), running, running, made, 0 * made
    )
    history = []
    bounds = [*meter.hour_firsts.tolist(), problem.slots]
    for first, end in itertools.pairwise(bounds):
        paths = _branch(evaluator, paths, settings > 0, first, end, most)
        if not len(paths.cost):
            return []
        steps, step_of = np.unique(
            paths.state * len(distinct) + distinct_of[paths.setting], return_inverse=True
        )
        before, chosen = np.divmod(steps, len(distinct))
        span = int(problem.edges_s[first]), int(problem.edges_s[end])
        costs, faults, peaks, levels, positions = _step(
            meter, span, levels[before], positions[before], distinct[chosen]
        )
        peak = np.maximum(paths.peak_kw, peaks[step_of])
        paid = evaluator.prices.peak_paid_kw
        cost = (
            paths.cost
            + costs[step_of]
            + paths.on @ evaluator.change_costs[:, first:end].sum(axis=1)
        )
        cost += evaluator.prices.peak_charge_per_kw * (
            np.maximum(peak, paid) - np.maximum(paths.peak_kw, paid)
        )
        paths = replace(
            paths, state=step_of, cost=cost, faults=paths.faults + faults[step_of], peak_kw=peak
        )
        # While any path is free of faults, only those go on.
        paths = paths.take(np.flatnonzero(paths.faults <= MAX_FAULT_RATIO * paths.faults.min()))
        if end < problem.slots:
            paths = paths.take(
                _survivors(evaluator, paths, levels[paths.state], water_worth, width, rng)
            )
        history.append(paths)

    faults = paths.faults + evaluator.end_faults(levels[paths.state])
    rows = np.unique([np.argmin(paths.cost + weight * faults) for weight in (100 * STRICT, 0.5)])
    chosen_by_hour = []
    for each in reversed(history):
        chosen_by_hour.append(each.setting[rows])
        rows = each.parent[rows]
    hourly = np.array(chosen_by_hour[::-1]).T
    return [settings[each][meter.hour_of].T.copy() for each in hourly]


def _branch(
    evaluator: Evaluator, paths: _Paths, flags: Flags, first: int, end: int, most_starts: Ints
) -> _Paths:
    """Each path followed by each setting that the switching rules allow."""
    problem, now_s = evaluator.problem, evaluator.problem.edges_s[first]
    parent, setting = (each.ravel() for each in np.indices((len(paths.cost), len(flags))))
    old, on = paths.take(parent), flags[setting]
    switched = (on != old.on) | (problem.cyclic and first == 0)
    new_day = first > 0 and problem.days[first] != problem.days[first - 1]
    starts = old.starts * (not new_day) + (switched & on)
    began_on = on if first == 0 else old.began_on
    # In a repeating day, the last run may join the first and so be no start of its own.
    joins = began_on & on & problem.cyclic
    allowed = starts - joins <= most_starts
    allowed &= ~switched | (old.free_from_s <= now_s)
    must = problem.must[:, first:end]
    allowed &= np.where(on, ~(must == 0).any(axis=1), ~(must == 1).any(axis=1))
    least = np.where(on, *zip(*((p.min_run_s, p.min_rest_s) for p in problem.pumps), strict=True))
    free_from = np.where(switched, now_s + least, old.free_from_s)
    if problem.cyclic:
        allowed &= free_from <= problem.horizon_s
    cost = old.cost
    if problem.start_costs:
        paid = 1.0 * (switched & on) - (joins & (end == problem.slots))
        cost = cost + paid @ problem.by_row(problem.costs_per_start, 0.0)
    grown = _Paths(
        parent,
        setting,
        old.state,
        cost,
        old.faults,
        old.peak_kw,
        on,
        began_on,
        starts,
        free_from,
    )
    return grown.take(np.flatnonzero(allowed.all(axis=1)))


def _step(
    meter: EffectsMeter, span: tuple[int, int], levels: Floats, positions: Floats, speeds: Floats
) -> tuple[Floats, ...]:
    """Simulates the span from each state: cost, faults, peak power, levels and positions."""
    evaluator = meter.evaluator
    problem, engine = evaluator.problem, evaluator.engine
    ruled = meter.ruled.tolist()
    rows = len(levels) * ((span[1] - span[0]) // engine.step_s + 1)
    details: tuple[Detail, ...] = ("positions",) if ruled else ()
    trace = Trace(problem.network, *details, *evaluator.index_details, rows=rows)
    firsts, ends, finished = [], [], []
    most_solves = (span[1] - span[0]) // engine.step_s + 10
    links = ruled + problem.links
    every = np.hstack([positions, speeds * problem.full_positions]).tolist()
    for row, told in zip(levels.tolist(), every, strict=True):
        firsts.append(len(trace.recorded_s))
        engine.jump(span[0], row)
        for link, position in zip(links, told, strict=True):
            engine.set_position(link, position)
        engine.max_solves = engine.solves + most_solves
        with contextlib.suppress(SolverError):  # the span is then left unfinished
            engine.advance(span[1], trace)
        if len(trace.recorded_s) == firsts[-1]:
            raise SolverError("EPANET cannot solve a state of the beam")
        finished.append(engine.now_s == span[1])
        ends.append(engine.levels_m())
        evaluator.spend(len(trace.recorded_s) - firsts[-1])
    lasts = np.array([*firsts[1:], len(trace.recorded_s)]) - 1
    until, reached = np.roll(trace.times_s, -1), np.roll(trace.levels_m, -1, axis=0)
    until[lasts], reached[lasts] = span[1], ends
    prices = evaluator.prices.accrued(until) - evaluator.prices.accrued(trace.times_s)
    told_speeds = np.repeat(speeds, lasts - firsts + 1, axis=0)
    charges = evaluator.charges
    faults = charges.service_faults(trace, charges.stalled(trace, told_speeds), until)
    faults += charges.level_faults(until, reached)
    faults = np.add.reduceat(faults * (until - trace.times_s) / HOUR_S, firsts)
    costs = np.add.reduceat((trace.power_kw * prices).sum(axis=1), firsts)
    if operating := problem.operating:
        water = operating.flows_in(trace) @ operating.costs_per_m3 * (until - trace.times_s) / 1000
        costs += np.add.reduceat(water, firsts)
    if evaluator.index_worth:
        scores = evaluator.index_scores(trace) * (until - trace.times_s) / problem.horizon_s
        costs -= evaluator.index_worth * np.add.reduceat(scores, firsts)
    faults = np.where(np.isfinite(costs + faults) & finished, faults, 1e30)
    peaks = np.maximum.reduceat(trace.power_kw.sum(axis=1), firsts)
    after = trace.positions(meter.ruled)[lasts] if ruled else positions
    return np.nan_to_num(costs), faults, peaks, reached[lasts], after


def _survivors(
    evaluator: Evaluator,
    paths: _Paths,
    levels: Floats,
    worth: Floats,
    width: int,
    rng: np.random.Generator,
) -> Ints:
    """The rows of the paths that go on to the next hour.

    The levels are divided into cells, as finely as the width allows. For each cell and set of
    running pumps, the best path survives, and so do those with more starts left: the cheapest so
    far may have used up the starts that the rest of the day needs.
    """
    problem = evaluator.problem
    value = paths.cost + STRICT * paths.faults - levels @ worth
    order = np.argsort(value + 1e-9 * (paths.starts**2).sum(axis=1), kind="stable")
    order = order[value[order] <= value[order[0]] + MAX_GAP_SHARE * evaluator.cost_scale]
    # A run that may join the first one at the end of the day is a start in hand.
    used = 2 * paths.starts - (paths.began_on & problem.cyclic)
    codes = (paths.on * 1000 + used)[order]
    for identical in problem.identical:
        codes[:, identical] = np.sort(codes[:, identical])
    running, used = np.divmod(codes + 1, 1000)
    # Random multipliers hash each row of integers to one, which is quicker to group by.
    mix = rng.integers(1, 2**40, size=used.shape[1] + levels.shape[1] + 1)
    running_key, used_key = (
        running @ mix[: used.shape[1]],
        used @ rng.integers(1, 2**40, used.shape[1]),
    )
    spans = np.array([max(tank.range_m, 1e-3) for tank in problem.network.tanks])
    stored = (
        levels[order]
        @ evaluator.charges.per_metre
        / max(spans @ evaluator.charges.per_metre, 1e-12)
    )
    places = np.column_stack([STORAGE_FINENESS * stored, levels[order] / spans])
    jitter = rng.random(places.shape[1])

    def kept(fineness: float) -> Ints:
        cells = (
            np.floor(places * fineness + jitter).astype(np.int64) @ mix[used.shape[1] :]
            + running_key
        )
        rows = np.sort(np.unique(cells + used_key, return_index=True)[1])
        _, cheapest, cell_of = np.unique(cells[rows], return_index=True, return_inverse=True)
        leader = rows[cheapest[cell_of]]
        return np.asarray(rows[(rows == leader) | (used[rows] < used[leader]).any(axis=1)])

    coarse, fine, rows = 0.5, 500.0, kept(0.5)
    for _ in range(7):
        middle = (coarse * fine) ** 0.5
        tried = kept(middle)
        if len(tried) <= width:
            coarse, rows = middle, tried
        else:
            fine = middle
    return np.asarray(order[rows[: 2 * width]])
