"""Adds the ledger's hours up, by day, week or month."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import date, datetime, timedelta, tzinfo
from itertools import groupby
from typing import Literal

import numpy as np
from scipy.special import stdtrit

from ops_service.planning.costs.stored_water import RunCosts, water_credit, worth_per_m3
from ops_service.planning.value import Value
from ops_service.savings.replicas import bill, supplied_m3
from ops_service.store.twin_records import SavingHour, Usage
from simulator_twin.network.elements import HOUR_S, Network

Period = Literal["day", "week", "month"]

BASELINE_DOUBT = 0.007
"""Added to a saving's standard deviation, as a share of the baseline: the PLCs' rules are never
quite those of the network file. Chosen by judgement.
"""


class Parts(Value):
    """They add up to the saving."""

    cheaper_hours: float
    less_energy: float
    peak_charge: float
    leakage: float
    cheaper_water: float


class Advice(Value):
    """Of the hours in which the service only advised. None of it was saved."""

    hours: float
    saving: float
    """What following the plans would have saved."""
    saving_low: float
    saving_high: float
    parts: Parts


class Total(Value):
    start: datetime | None
    end: datetime | None
    """Of the hours that are on record."""
    hours: float
    controlled_hours: float
    compared_hours: float
    """With the own rules: those in control, and some after. In others the baseline is the cost."""
    paid: float
    """For energy, water and the peak charge."""
    cost: float
    """What was paid, less the worth of the water that the tanks gained."""
    baseline_cost: float
    """The same for the own rules, run on the demands that occurred."""
    saving: float
    saving_low: float
    saving_high: float
    """The ends of its 90% interval."""
    parts: Parts
    energy_kwh: float
    baseline_energy_kwh: float
    metered_share: float
    """Of the energy."""
    is_estimated: bool
    """Whether some of the energy is the twin's estimate, for want of a meter."""
    is_provisional: bool
    """Whether a better model may still restate some of it."""
    advice: Advice | None


class PeriodTotal(Total):
    first_day: date


class Savings(Total):
    worth_per_m3: float
    """Of stored water."""
    by: Period
    periods: list[PeriodTotal]


def savings(network: Network, zone: tzinfo, rows: Sequence[SavingHour], by: Period) -> Savings:
    """One worth of water serves for all the periods, so that they add up to the total."""

    def first_day(row: SavingHour) -> date:
        day = row.start.astimezone(zone).date()
        return {"day": day, "week": day - timedelta(day.weekday()), "month": day.replace(day=1)}[by]

    worths = water_worths(network, rows)
    periods = [
        PeriodTotal(first_day=day, **dict(total(list(own), worths)))
        for day, own in groupby(sorted(rows, key=first_day), key=first_day)
    ]
    whole = dict(total(rows, worths))
    return Savings(**whole, worth_per_m3=round(worths[0], 6), by=by, periods=periods)


def water_worths(network: Network, rows: Sequence[SavingHour]) -> tuple[float, float]:
    """Of a cubic metre: where the service was in control, and where it advised."""

    def worth(comparison: str) -> float:
        own = [row for row in rows if row.comparison == comparison] or rows
        actual, other = (
            as_run_costs(sum_of([getattr(row, s) for row in own])) for s in ("actual", "other")
        )
        run, baseline = (other, actual) if comparison == "advised" else (actual, other)
        if abs(extra_m3 := run.supplied_m3 - baseline.supplied_m3) < 1e-6:
            return worth_per_m3(network, baseline)
        return water_credit(network, run, baseline) / extra_m3

    return worth("controlled"), worth("advised")


def total(rows: Sequence[SavingHour], worths: tuple[float, float]) -> Total:
    controlled, advised = (
        [row for row in rows if row.comparison == each] for each in ("controlled", "advised")
    )
    actual = sum_of([row.actual for row in rows])
    saving, reach, parts = _saving(controlled, worths[0], 1)
    if on_peak := round(sum(row.peak_saving for row in rows), 2):
        saving = round(saving + on_peak, 2)
        parts = parts.model_copy(update={"peak_charge": round(parts.peak_charge + on_peak, 2)})
    cost = round(bill(actual) - worths[0] * actual.stored_m3, 2)
    metered_kwh, advice = sum(row.metered_kwh for row in rows), None
    if advised:
        would, its_reach, its_parts = _saving(advised, worths[1], -1)
        advice = Advice(
            hours=_hours(advised),
            saving=would,
            saving_low=round(would - its_reach, 2),
            saving_high=round(would + its_reach, 2),
            parts=its_parts,
        )
    more_kwh = sum(row.other.energy_kwh - row.actual.energy_kwh for row in controlled)
    share = round(min(metered_kwh / actual.energy_kwh, 1), 3) if actual.energy_kwh > 0 else 0.0
    return Total(
        start=min((row.start for row in rows), default=None),
        end=max((row.end for row in rows), default=None),
        hours=_hours(rows),
        controlled_hours=round(sum(row.controlled_s for row in rows) / HOUR_S, 2),
        compared_hours=_hours(controlled),
        paid=round(bill(actual), 2),
        cost=cost,
        baseline_cost=round(cost + saving, 2),
        saving=saving,
        saving_low=round(saving - reach, 2),
        saving_high=round(saving + reach, 2),
        parts=parts,
        energy_kwh=round(actual.energy_kwh, 1),
        baseline_energy_kwh=round(actual.energy_kwh + more_kwh, 1),
        metered_share=share,
        is_estimated=share < 1 and actual.energy_kwh > 0,
        is_provisional=not all(row.is_settled for row in rows),
        advice=advice,
    )


def _saving(rows: Sequence[SavingHour], worth: float, sign: int) -> tuple[float, float, Parts]:
    """The saving, half its 90% interval, and its parts. `sign` is -1 where the actual run is the
    baseline.
    """
    run, baseline = (sum_of([row.actual for row in rows]), sum_of([row.other for row in rows]))[
        ::sign
    ]
    saving, parts = parts_of(run, baseline, worth)
    # Hours on record with different numbers of models share the first few.
    count = min((len(row.bill_differences) for row in rows), default=0)
    reach = 0.0
    if count > 1:
        bills = np.sum([row.bill_differences[:count] for row in rows], axis=0)
        volumes = np.sum([row.supply_differences_m3[:count] for row in rows], axis=0)
        spread = math.hypot(
            np.std(bills - worth * volumes, ddof=1), BASELINE_DOUBT * bill(baseline)
        )
        reach = float(stdtrit(count - 1, 0.95)) * spread
    return saving, reach, parts


def parts_of(run: Usage, baseline: Usage, worth: float) -> tuple[float, Parts]:
    """The run's saving, and its parts. `worth` is that of a cubic metre more supplied."""
    saving = round(
        bill(baseline) - bill(run) + worth * (supplied_m3(run) - supplied_m3(baseline)), 2
    )
    price = baseline.energy_cost / baseline.energy_kwh if baseline.energy_kwh > 0 else None
    parts = {
        "cheaper_hours": 0.0 if price is None else price * run.energy_kwh - run.energy_cost,
        "peak_charge": baseline.peak_cost - run.peak_cost,
        "leakage": worth * (baseline.leaked_m3 - run.leaked_m3),
        "cheaper_water": baseline.water_cost - run.water_cost,
    }
    parts = {name: round(each, 2) + 0.0 for name, each in parts.items()}
    return saving, Parts(**parts, less_energy=round(saving - sum(parts.values()), 2) + 0.0)


def sum_of(usages: Sequence[Usage]) -> Usage:
    return Usage(**{name: sum(getattr(u, name) for u in usages) for name in Usage.model_fields})


def as_run_costs(usage: Usage) -> RunCosts:
    return RunCosts(
        usage.energy_cost,
        usage.energy_kwh,
        usage.pumped_m3,
        supplied_m3(usage),
        usage.water_cost,
        usage.peak_cost,
    )


def _hours(rows: Sequence[SavingHour]) -> float:
    return round(sum((row.end - row.start).total_seconds() for row in rows) / HOUR_S, 2)
