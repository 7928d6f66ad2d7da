"""The short step: moves the switching times and speeds of a schedule, keeping its shape."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ops_service.planning.pumps.evaluation import Outcome
from ops_service.planning.pumps.linear.hourly_effects import Survey
from ops_service.planning.pumps.linear.programme import Programme
from ops_service.planning.pumps.linear.sensitivities import Changes, Sensitivities
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import at_speed, obeys_rules, switches
from simulator_twin.arrays import Floats, Ints

# The values here, and the unnamed factors in this module, were chosen by judgement.
MAX_DIVES = 12
"""The most times that a programme is solved again to get whole slots."""
MAX_PAIRED = 40
"""The most one-slot moves that are each paired with all the others."""
LEVEL_REACH = 0.5
"""The share of its range by which one step may move a tank's level."""
RADIUS_S_PER_SPEED = 60_000
"""Turns the radius in time into one in relative speed: 10 minutes allow a change of 0.01."""


@dataclass(frozen=True)
class _Move:
    """Sets some pumps to new speeds over some slots, or part of that."""

    pumps: list[int]
    slots: range
    """In the order in which they are taken."""
    speeds: Floats
    whole_slots: bool
    """True if its amount counts the slots that a switch moves; else it is a share of a change."""
    key: object
    """Moves with the same key go opposite ways; at most one is made."""
    slots_per_unit: int = 1


def shift(
    survey: Survey,
    base: Outcome,
    rng: np.random.Generator,
    radius_s: float,
    backoff_m: Floats,
    move_charge: float,
    strictness: float,
) -> Floats:
    """The schedule after one linear programme; see `programme` for its form.

    There is a variable for each direction in which a switch can move: the slots that it moves, up
    to `radius_s`. Variable-speed stations have one for each direction and stretch of up to an hour:
    the share, from 0 to 1, of a small change in speed.

    `move_charge` charges each move that share of the energy cost that it changes, so that fewer are
    made. The step aims `backoff_m` inside each tank's limits, and `strictness` weighs a breach.
    """
    problem = survey.meter.evaluator.problem
    moves = _switch_moves(survey, base.speeds, max(round(radius_s / problem.step_s), 1), rng)
    moves = _without_overlaps(survey, moves, rng)
    moves += _speed_moves(survey, base.speeds, radius_s / RADIUS_S_PER_SPEED)
    if not moves:
        return base.speeds
    changes = _price(survey, base, moves, move_charge)
    programme = Programme(Sensitivities(survey, base, LEVEL_REACH, backoff_m, strictness), changes)
    return _make(problem, base, moves, _dive(programme, moves))


def trims(
    survey: Survey,
    base: Outcome,
    rng: np.random.Generator,
    strictness: float,
    least_gain: float = 0.0,
) -> Iterator[Floats]:
    """Schedules one or two single-slot shifts away that promise more than `least_gain`, best first.

    So small a step is predicted well, which is what the last centimetres to a limit need.
    """
    problem = survey.meter.evaluator.problem
    moves = _switch_moves(survey, base.speeds, 1, rng)
    if (
        problem.soft_margins
    ):  # with time for few shapes, it must be able to mend the one that it has
        moves += _removals(problem, base.speeds)
    if not moves:
        return
    sensitivities = Sensitivities(
        survey, base, np.inf, np.zeros(len(problem.network.tanks)), strictness
    )
    moved, costs = sensitivities.of_changes(_price(survey, base, moves, 0.0))
    limits = sensitivities.limits
    gains = np.append(limits.weights @ moved, np.zeros((*limits.least.shape, 1)), axis=2)
    near = (limits.least > 2 * gains.min(axis=2)) & (limits.cost > 0)
    gains, least, weights, costs = (
        gains[near].T,
        limits.least[near],
        limits.cost[near],
        np.append(costs, 0),
    )
    # Each move is paired with every other, and with the last, which is no move.
    alone = costs + np.maximum(least - gains, 0) @ weights
    firsts = np.union1d(np.argsort(costs)[: MAX_PAIRED // 2], np.argsort(alone)[: MAX_PAIRED // 2])
    merits = np.array(
        [costs[m] + costs + np.maximum(least - gains[m] - gains, 0) @ weights for m in firsts]
    )
    tried = set()
    for flat in np.argsort(merits, axis=None):
        row, second = divmod(int(flat), len(costs))
        if merits[row, second] >= alone[-1] - least_gain - 1e-9:
            return
        pair = frozenset({int(firsts[row]), second} - {len(moves)})
        if (
            pair not in tried
            and firsts[row] != second
            and len({moves[m].key for m in pair}) == len(pair)
        ):
            tried.add(pair)
            yield _make(problem, base, [moves[m] for m in sorted(pair)], np.ones(len(pair)))


def _make(problem: PumpProblem, base: Outcome, moves: list[_Move], amounts: Floats) -> Floats:
    speeds = base.speeds.copy()
    for move, amount in zip(moves, amounts, strict=True):
        if move.whole_slots:
            speeds[move.pumps[0], move.slots[: round(amount) * move.slots_per_unit]] = move.speeds[
                0
            ]
        elif amount > 1e-6:
            place = np.ix_(move.pumps, move.slots)
            step = amount * (move.speeds[:, None] - base.speeds[place])
            speeds[place] += step * (speeds[place] > 0)
    speeds = at_speed(problem, speeds > 0, speeds)
    for pump in np.flatnonzero((speeds != base.speeds).any(axis=1)).tolist():
        if not obeys_rules(problem, pump, speeds[pump] > 0):
            speeds[pump] = base.speeds[pump]
    return speeds


def _switch_moves(
    survey: Survey, speeds: Floats, radius: int, rng: np.random.Generator
) -> list[_Move]:
    meter = survey.meter
    problem, moves = meter.evaluator.problem, []
    every_price = problem.by_row(meter.slot_prices, 0.0) / meter.slot_hours[:, None]
    for pump, row in enumerate(speeds):
        on, prices = row > 0, every_price[:, pump].tolist()
        is_held = (~np.isnan(problem.must[pump])).tolist()
        bounds = [0, *switches(on).tolist(), problem.slots]
        for first, end in itertools.pairwise(bounds):
            # A run or rest may be cut from either end, down to its least length or to nothing.
            rules = problem.pumps[pump]
            least_s = rules.min_run_s if on[first] else rules.min_rest_s
            if not problem.cyclic and (
                end == problem.slots or (first == 0 and on[0] == rules.running)
            ):
                least_s = 0
            room = max(end - first - math.ceil(least_s / problem.step_s), 0)
            from_first = first > 0 or _may_open(problem, pump, on, 0, rng)
            from_end = end < problem.slots or _may_open(problem, pump, on, -1, rng)
            share = (room + rng.integers(2)) // 2 if from_first and from_end else room * from_first
            for allowed, edge, slots in (
                (from_first, first, range(first, first + min(share, radius))),
                (from_end, end, range(end - 1, end - 1 - min(room - share, radius), -1)),
            ):
                if not (allowed and slots):
                    continue
                # One linear change cannot span two prices or a hold.
                price = prices[slots[0]]
                stops = (
                    k
                    for k, slot in enumerate(slots)
                    if is_held[slot] or abs(prices[slot] - price) > 1e-8 + 0.1 * abs(price)
                )
                slots = slots[: next(stops, len(slots))]
                beside = row[min(max(slots.start - slots.step, 0), problem.slots - 1)]
                speed = 0.0 if on[first] else beside or rules.fastest
                if slots:
                    moves.append(_Move([pump], slots, np.array([speed]), True, (pump, edge)))
    return moves


def _removals(problem: PumpProblem, speeds: Floats) -> Iterator[_Move]:
    """Of the runs and rests that cannot be made shorter."""
    for pump, (row, rules) in enumerate(zip(speeds, problem.pumps, strict=True)):
        edges = switches(row > 0).tolist()
        is_new = (row[0] > 0) != rules.running
        for first, end in itertools.pairwise([0] * int(is_new) + edges):
            least_s = rules.min_run_s if row[first] else rules.min_rest_s
            is_free = np.isnan(problem.must[pump, first:end]).all()
            if is_free and end - first <= math.ceil(least_s / problem.step_s):
                key, slots = (pump, first), range(first, end)
                yield _Move([pump], slots, row[end : end + 1], True, key, len(slots))


def _without_overlaps(survey: Survey, moves: list[_Move], rng: np.random.Generator) -> list[_Move]:
    """Drops moves until no two of one station share a slot: parallel pumps do not add up."""
    problem, groups = survey.meter.evaluator.problem, survey.meter.groups
    stations = groups if len(groups) > 1 else problem.stations
    station_of = {pump: s for s, station in enumerate(stations) for pump in station}
    taken = np.zeros((len(stations), problem.slots), dtype=bool)
    kept = []
    for move in (moves[m] for m in rng.permutation(len(moves))):
        place = (station_of[move.pumps[0]], move.slots)
        if not taken[place].any():
            taken[place] = True
            kept.append(move)
    return kept


def _may_open(
    problem: PumpProblem, pump: int, on: np.ndarray, slot: int, rng: np.random.Generator
) -> bool:
    """Whether a new run or rest may grow from the plan's beginning or end."""
    if problem.cyclic and on[0] == on[-1] and rng.random() < 0.5:
        return False  # there may be a start to spare for one end only
    changed = on.copy()
    changed[slot] ^= True
    return obeys_rules(problem, pump, changed)


def _speed_moves(survey: Survey, speeds: Floats, radius: float) -> list[_Move]:
    problem, moves = survey.meter.evaluator.problem, []
    for station in problem.stations:
        variable = [k for k in station if problem.slowest[k] < problem.fastest[k]]
        if not variable:
            continue
        rows = speeds[variable]
        changes = np.flatnonzero((rows[:, 1:] != rows[:, :-1]).any(axis=0)) + 1
        bounds = np.union1d(changes, [*survey.meter.hour_firsts, problem.slots]).tolist()
        for first, end in itertools.pairwise(bounds):
            pumps = [k for k in variable if speeds[k, first] and np.isnan(problem.held[k, first])]
            now = speeds[pumps, first]
            for step in (-max(radius, 0.002), max(radius, 0.002)):
                new = np.clip(now + step, problem.slowest[pumps], problem.fastest[pumps]).round(3)
                if (new != now).any():
                    moves.append(
                        _Move(pumps, range(first, end), new, False, (*pumps, "speed", first))
                    )
    return moves


def _price(survey: Survey, base: Outcome, moves: list[_Move], move_charge: float) -> Changes:
    """What a unit of each move costs, in money, and how far it raises each tank, in metres."""
    meter, speeds = survey.meter, base.speeds
    before, after, part_of = [], [], []
    settings, hour_of = [speeds[group].T.tolist() for group in meter.groups], meter.hour_of.tolist()
    for m, move in enumerate(moves):
        g = meter.group_of[move.pumps[0]]
        told = dict(zip(map(meter.groups[g].index, move.pumps), move.speeds.tolist(), strict=True))
        for slot in move.slots:
            now = settings[g][slot]
            before.append((hour_of[slot], g, tuple(now)))
            after.append((hour_of[slot], g, tuple(told.get(k, s) for k, s in enumerate(now))))
        part_of += [m] * len(move.slots)
    slots: Ints = np.array([slot for move in moves for slot in move.slots])
    old, new_effects = survey.effects(before), survey.effects(after)
    most = np.array([len(m.slots) / m.slots_per_unit if m.whole_slots else 1.0 for m in moves])
    hours_each = meter.slot_hours[slots]
    costs = ((new_effects.power_kw - old.power_kw) * meter.slot_prices[slots]).sum(axis=1)
    costs += move_charge * np.abs(costs) + 1e-5 * meter.evaluator.charges.per_hour * hours_each
    costs += (new_effects.extra - old.extra) * hours_each
    costs += (
        np.maximum(new_effects.faults - old.faults, -meter.faults_by_slot(base)[slots]) * hours_each
    )
    steadiness = [
        meter.evaluator.change_costs[move.pumps[0], move.slots].sum()
        * (1 if move.speeds[0] else -1)
        if move.whole_slots and meter.evaluator.problem.has_previous
        else 0.0
        for move in moves
    ]
    rises = (new_effects.rises_m - old.rises_m) * (hours_each / most[part_of])[:, None]
    totals = (np.bincount(part_of, costs) + steadiness) / most
    return Changes(totals, most, np.array(part_of), meter.block_of[slots], rises)


def _dive(programme: Programme, moves: list[_Move]) -> Floats:
    """Amounts that can be carried out: whole slots, and never both of two opposite moves.

    This is a diving heuristic, in place of an integer programme. It fixes the smaller of opposite
    moves at 0, or else rounds the amounts that are nearest to whole, and solves again.
    """
    whole = np.array([move.whole_slots for move in moves])
    first_with: dict[object, int] = {}
    pairs = [(first_with.setdefault(move.key, m), m) for m, move in enumerate(moves)]
    opposed = np.array([pair for pair in pairs if pair[0] != pair[1]], dtype=int).reshape(-1, 2)
    amounts = programme.solve()
    for _ in range(MAX_DIVES):
        both = opposed[(amounts[opposed] > 1e-6).all(axis=1)]
        errors = whole * np.abs(amounts - amounts.round())
        split = np.flatnonzero(errors > 1e-4)
        if len(both):
            for m in both[np.arange(len(both)), amounts[both].argmin(axis=1)]:
                programme.fix(m, 0)
        elif len(split):
            for m in split[np.argsort(errors[split])[: len(split) // 2 + 1]]:
                programme.fix(m, round(amounts[m]))
        else:
            break
        amounts = programme.solve()
    return amounts
