"""Sets what a record shows to have run against what the service would have done with the same
demands, on the model that was learned from that record.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial
from itertools import count, pairwise

import numpy as np

from ops_service.planning.costs.stored_water import water_credit
from ops_service.rehearsal.meter import Meter
from ops_service.rehearsal.rerun import STEP_S, Rerun, rerun, wired_site
from ops_service.reports.history.calibration_report import held_out_errors
from ops_service.savings.assessment import Assessment, Course
from ops_service.savings.findings import learned_values, priced_findings
from ops_service.savings.hour_log import Circumstances, HourLog, HourRecorder
from ops_service.savings.replicas import Replicas, bill
from ops_service.savings.totals import as_run_costs, parts_of, sum_of
from ops_service.site.site import Site
from ops_service.site.twin_setup import make_twin
from ops_service.store.twin_records import Usage
from simulator_twin.arrays import Floats
from simulator_twin.estimation.playback import Playback
from simulator_twin.learning.history.calibration import Calibration
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.toolkit import NetworkError
from simulator_twin.plant.recorded_plant import RecordedPlant

LEAST_HOURS = 24
"""Over less, the water left in the tanks would outweigh any saving. Chosen by judgement."""
EARLIER_DAYS = 7
"""These, before the days that are run again, are also learned from. Older ones would add little."""
HALVED_FROM_HOURS = 6 * 24
"""So long a record is run as two halves side by side, each from the state that was recorded at its
start. That halves the wait. Chosen by judgement.
"""


def recorded_hours(
    site: Site, playback: Playback, calibration: Calibration, days: float
) -> tuple[list[HourLog], Floats]:
    """The last days of the record's longest unbroken stretch, as the learned model explains them;
    and their demands by hour and zone, relative to that model's patterns.
    """
    levels = [sensor.name for sensor in playback.sensors if sensor.measure == "level"]
    if site.network.tanks and not calibration.after.residuals.keys() & levels:
        raise NetworkError(
            "assessing needs the tanks' levels, and the record has none that can be used"
        )
    twin = make_twin(site, playback, calibration.model)
    recorder = HourRecorder(site, playback.sensors, partial(site.tariff.prices, site.network))
    stretches: list[list[HourLog]] = [[]]
    for now, readings, switches in playback:
        estimate = twin.update(now, readings, switches)
        if log := recorder.note(estimate, readings, switches, Circumstances(False, False, {})):
            stretches += [] if log.follows_on else [[]]
            stretches[-1].append(log)
    wanted = round(24 * days)
    logs = max(reversed(stretches), key=lambda each: min(len(each), wanted))[-wanted:]
    if sum(log.seconds for log in logs) < (LEAST_HOURS - 1) * HOUR_S:
        raise NetworkError(
            f"assessing needs {LEAST_HOURS} hours of record with no gap of more than an hour; "
            f"the longest stretch here has {len(logs)}"
        )
    demands, restated, scales = dict(twin.take_learned_hours()), [], []
    for log in logs:
        hour = log.start.replace(minute=0, second=0, microsecond=0)
        lps, usual = (
            demands.get(hour, list(log.demands_lps.values())),
            twin.hourly_patterns_lps(hour),
        )
        zones = dict(zip(log.demands_lps, map(float, lps), strict=True))
        restated.append(log.model_copy(update={"demands_lps": zones}))
        scales.append(np.where(usual > 0, lps / np.maximum(usual, 1e-9), 1))
    return restated, np.array(scales)


def assess(
    site: Site,
    playback: Playback,
    calibration: Calibration,
    days: float,
    seconds: float | None,
    on_progress: Callable[[float], None],
) -> tuple[Assessment, Course, Course]:
    """Also how the record went, and how the service's run did. Without `seconds` for each plan,
    a plan gets a number of simulations, and the result repeats exactly.
    """
    learner, (logs, scales) = calibration.learner, recorded_hours(site, playback, calibration, days)
    replicas = Replicas(site, learner.parameters, learner.known, None, uses_fitted_hours=False)
    rows = [row for row, _ in replicas.account(logs, [])]
    recorded, start, end = sum_of([row.actual for row in rows]), logs[0].start, logs[-1].end
    wired = wired_site(site, calibration.model, playback.sensors, seconds)
    runs = asyncio.run(_rerun_in_parts(wired, logs, scales, on_progress))
    ours = _usage(wired, runs, len({f"{log.start.astimezone(site.zone):%Y-%m}" for log in logs}))
    efforts = [each for run in runs for each in run.evaluations]
    course = _course(runs)
    credit = water_credit(wired.network, as_run_costs(ours), as_run_costs(recorded))
    extra_m3 = as_run_costs(ours).supplied_m3 - as_run_costs(recorded).supplied_m3
    saving, parts = parts_of(ours, recorded, credit / extra_m3 if extra_m3 else 0.0)
    prices = partial(site.tariff.prices, site.network)
    found = Assessment(
        start=start,
        end=end,
        hours_learned=learner.known.hours_seen,
        held_out_errors={
            title: (round(before, 4), round(after, 4))
            for title, (before, after) in held_out_errors(calibration).items()
        },
        values=learned_values(learner),
        findings=priced_findings(learner, prices, playback.moment(-1)),
        recorded_cost=round(bill(recorded), 2),
        metered_share=round(sum(r.metered_kwh for r in rows) / max(recorded.energy_kwh, 1e-9), 3),
        cost=round(round(bill(recorded), 2) - saving, 2),
        saving=saving,
        parts=parts,
        plans=len(efforts),
        evaluations=int(np.median(efforts or [0])),
        controlled_share=round(sum(run.steps_in_control for run in runs) / len(course.times), 3),
        limit_violation_minutes=round(sum(run.meter.violation_s for run in runs) / 60),
        own_rules_violation_minutes=round(_own_rules_violation_s(wired, logs, scales) / 60),
    )
    levels_m = [*(log.levels_m for log in logs), logs[-1].end_levels_m]
    was = Course(
        [*(log.start for log in logs), end],
        np.array([list(each.values()) for each in levels_m]),
        np.cumsum([0, *(row.actual.energy_cost for row in rows)]),
    )
    return found, was, course


def _plants(
    site: Site, logs: Sequence[HourLog], scales: Floats
) -> Iterator[tuple[RecordedPlant, datetime]]:
    """One for each part that is run, with that part's end."""
    firsts = [0, len(logs) // 2] if len(logs) >= HALVED_FROM_HOURS else [0]
    for first, end in pairwise([*firsts, len(logs)]):
        log, valves = logs[first], site.keys.pumps.valves
        plant = RecordedPlant(site.model, log.start, site.zone, scales[first:], 2 * STEP_S, valves)
        plant.start_from(log.levels_m, log.positions)
        yield plant, logs[end - 1].end


def _own_rules_violation_s(site: Site, logs: Sequence[HourLog], scales: Floats) -> int:
    seconds = 0
    for plant, end in _plants(site, logs, scales):
        meter = Meter(site, plant)
        while plant.now < end:
            meter.add(plant.advance(min(plant.now + timedelta(hours=1), end)))
        seconds += meter.violation_s
    return seconds


async def _rerun_in_parts(
    site: Site, logs: Sequence[HourLog], scales: Floats, on_progress: Callable[[float], None]
) -> list[Rerun]:
    steps, total = count(1), (logs[-1].end - logs[0].start).total_seconds() / STEP_S
    runs = (
        rerun(site, plant, end, lambda: on_progress(next(steps) / total))
        for plant, end in _plants(site, logs, scales)
    )
    return await asyncio.gather(*runs)


def _course(runs: Sequence[Rerun]) -> Course:
    before = np.cumsum([0, *(run.meter.energy_cost for run in runs)])
    return Course(
        [at for run in runs for at in run.times],
        np.concatenate([run.levels_m for run in runs]),
        np.concatenate([before[k] + np.array(run.energy_costs) for k, run in enumerate(runs)]),
    )


def _usage(site: Site, runs: Sequence[Rerun], months: int) -> Usage:
    """The highest peak is charged for each month that is touched, which can only overstate it."""
    meters = [run.meter for run in runs]
    return Usage(
        energy_cost=sum(meter.energy_cost for meter in meters),
        energy_kwh=sum(meter.energy_kwh for meter in meters),
        water_cost=sum(meter.costs().water_cost for meter in meters),
        peak_cost=months * site.tariff.peak_charge_per_kw * max(meter.peak_kw for meter in meters),
        pumped_m3=sum(meter.pumped_m3 for meter in meters),
        delivered_m3=sum(meter.used_m3 for meter in meters),
        stored_m3=sum(meter.stored_gain_m3 for meter in meters),
        leaked_m3=sum(meter.leaked_m3 for meter in meters),
    )
