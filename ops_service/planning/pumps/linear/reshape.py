"""The long step: chooses anew, block by block, which pumps of each station run."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ops_service.planning.pumps.evaluation import Outcome
from ops_service.planning.pumps.linear.groups import Setting, can_list_settings, settings_of
from ops_service.planning.pumps.linear.hourly_effects import EffectsMeter, Survey
from ops_service.planning.pumps.linear.programme import Programme
from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.linear.sensitivities import Changes, Sensitivities
from ops_service.planning.pumps.linear.whole_blocks import Offers, whole_amounts
from simulator_twin.arrays import Floats, Ints

# The values here, and the unnamed factors in this module, were chosen by judgement.
NOISE_PERIOD_S = 10_800
"""The noise on the prices is drawn about this far apart, and interpolated between."""
CHANGE_CHARGE = 0.002
"""For each pump-hour switched, as a share of the group's mean cost per hour."""
MAX_BACKOFF_SHARE, WHOLE_BACKOFF_SHARE = 0.02, 0.01
"""The step aims inside each tank's limits by a random share of its range, up to this."""
LIVE_START_WEIGHTS = (1.0, 3.0, 6.0)
"""A live shape is rounded with one of these; see `round_schedule`."""


def reshape(
    survey: Survey,
    base: Outcome,
    rng: np.random.Generator,
    reach: float,
    noise: float,
    most_starts: Ints | None = None,
    whole: bool = False,
) -> Floats:
    """A schedule of a new shape, from one linear programme; see `programme` for its form.

    There is a variable for each group of pumps, block and setting: the share of the block, from 0
    to 1, in which that setting replaces the present one. A group's shares in a block add up to at
    most 1. The shares are then rounded to runs that obey the switching rules.

    `reach` is the share of its range by which a tank's level may move. `noise` is the relative
    standard deviation of a random factor on the prices, so that repeated calls try different
    shapes. `most_starts` is as in `round_schedule`. `whole` rounds by `whole_blocks` first.
    """
    meter = survey.meter
    problem, firsts = meter.evaluator.problem, meter.block_firsts
    hours, block_of = meter.slot_hours, meter.block_of
    block_hours = np.add.reduceat(hours, firsts)
    # Smooth noise favours whole stretches, and so long runs over scattered ones.
    knots = np.linspace(0, problem.slots, max(problem.horizon_s // NOISE_PERIOD_S, 1) + 1)
    price_noise = [
        np.interp(np.arange(problem.slots), knots, rng.normal(1, noise, len(knots)))
        for _ in problem.network.pumps
    ]
    prices = meter.slot_prices * np.reshape(price_noise, (-1, problem.slots)).T
    block_prices = np.add.reduceat(prices, firsts)
    change_costs = meter.evaluator.change_costs.T
    block_change_costs = np.add.reduceat(change_costs, firsts)
    faults = meter.faults_by_slot(base)

    costs: list[Floats] = []
    rises, exclusive, offers = [], [], []
    for g, group in enumerate(meter.groups):
        now = base.speeds[group].T
        found = survey.effects(
            [(h, g, tuple(s)) for h, s in zip(meter.hour_of.tolist(), now.tolist(), strict=True)]
        )
        slot_costs = (found.power_kw * prices).sum(axis=1) + found.extra * hours
        slot_costs += (change_costs[:, group] * (now > 0)).sum(axis=1)
        block, settings = _offers(meter, group, now)
        if not settings:
            continue
        hour = meter.hour_of[firsts[block]].tolist()
        other = survey.effects([(h, g, s) for h, s in zip(hour, settings, strict=True)])
        speeds = np.array(settings)
        cost = (other.power_kw * block_prices[block]).sum(axis=1) + other.extra * block_hours[block]
        cost += (block_change_costs[block][:, group] * (speeds > 0)).sum(axis=1)
        mended = np.add.reduceat(np.minimum(found.faults, faults) * hours, firsts)[block]
        cost += other.faults * block_hours[block] - mended
        # A small charge on any change keeps the present shape where nothing is gained.
        unlike = np.abs(
            np.add.reduceat((now > 0) * hours[:, None], firsts)[block]
            - (speeds > 0) * block_hours[block, None]
        )
        change_charge = (
            CHANGE_CHARGE * np.abs(slot_costs).mean() / hours.mean() * (unlike.sum(axis=1) + 0.01)
        )
        costs.append(cost - np.add.reduceat(slot_costs, firsts)[block] + change_charge)
        present = np.add.reduceat(found.rises_m * hours[:, None], firsts)
        rises.append(other.rises_m * block_hours[block, None] - present[block])
        exclusive.append(g * len(firsts) + np.array(block))
        columns = sum(map(len, costs)) + np.arange(-len(block), 0)
        offers.append(Offers(group, columns, np.array(block), speeds))
    if not offers:
        return base.speeds
    count = sum(map(len, costs))
    changes = Changes(
        np.concatenate(costs),
        np.ones(count),
        np.arange(count),
        np.concatenate([each.blocks for each in offers]),
        np.concatenate(rises),
        np.concatenate(exclusive),
    )
    backoff = np.array([tank.range_m for tank in problem.network.tanks]) * rng.random()
    backoff *= WHOLE_BACKOFF_SHARE if whole else MAX_BACKOFF_SHARE
    sensitivities = Sensitivities(survey, base, reach, backoff, 10 if whole else 2, whole)
    programme = Programme(sensitivities, changes)
    amounts = whole_amounts(meter, programme, offers, rng) if whole else programme.solve()

    shares, speed_sums = (base.speeds > 0).astype(float), base.speeds.copy()
    for each in offers:
        weights = amounts[each.columns]
        kept = 1 - np.bincount(each.blocks, weights, len(firsts))[block_of]
        for pump, column in zip(each.group, each.speeds.T, strict=True):
            for total, values in ((shares, column > 0), (speed_sums, column)):
                total[pump] *= kept
                total[pump] += np.bincount(each.blocks, weights * values, len(firsts))[block_of]
    target_speeds = np.zeros_like(shares)
    for station in problem.stations:  # one speed per station and hour
        sums, running = (
            np.add.reduceat(each[station].sum(axis=0), meter.hour_firsts)
            for each in (speed_sums, shares)
        )
        target_speeds[station] = (sums / np.maximum(running, 1e-9))[meter.hour_of]
    timing_weight = rng.choice([0.1, 0.5, 2.0])
    start_weight = rng.choice(LIVE_START_WEIGHTS) if problem.soft_margins else 0.0
    return round_schedule(
        problem, shares.clip(0, 1), target_speeds, timing_weight, most_starts, None, start_weight
    )


def _offers(meter: EffectsMeter, group: list[int], now: Floats) -> tuple[list[int], list[Setting]]:
    """The settings worth offering in each block: all, or in a large station the neighbours."""
    problem, firsts = meter.evaluator.problem, meter.block_firsts
    every = settings_of(problem, group) if can_list_settings(problem, group) else None
    identical = [[group.index(k) for k in each if k in group] for each in problem.identical]
    must = problem.must[group].T
    banned_on, banned_off = (np.add.reduceat(must == state, firsts) > 0 for state in (0, 1))
    usage = (now > 0).sum(axis=0)
    blocks, settings = [], []
    known: dict[bytes, list[Setting]] = {}
    for block, first in enumerate(firsts):
        present = now[first]
        key = present.tobytes() + banned_on[block].tobytes() + banned_off[block].tobytes()
        if key not in known:
            options = np.array(every or _neighbours(present, problem.fastest[group]))
            on = options > 0
            keep = ~((on & banned_on[block]) | (~on & banned_off[block])).any(axis=1)
            for members in identical:  # those now running or most used go first
                ranked = sorted(members, key=lambda k: (not present[k], -usage[k]))
                if not (banned_on[block, members].any() or banned_off[block, members].any()):
                    keep &= ~(on[:, ranked[1:]] > on[:, ranked[:-1]]).any(axis=1)
            known[key] = [tuple(each) for each in options[keep].tolist()]
        blocks += [block] * len(known[key])
        settings += known[key]
    return blocks, settings


def _neighbours(present: Floats, fastest: Floats) -> list[Setting]:
    """The settings that start or stop one or two pumps, or all of them."""
    on, pumps = present > 0, range(len(present))
    speeds = np.where(on, present, fastest)
    flips: list[tuple[int, ...]] = [
        (),
        *combinations(pumps, 1),
        *combinations(pumps, 2),
        tuple(np.flatnonzero(on).tolist()),
    ]
    return sorted({tuple((speeds * (on ^ np.isin(pumps, flip))).tolist()) for flip in flips})
