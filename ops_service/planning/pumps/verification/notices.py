"""What the reader of a plan should know that is no shortfall."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ops_service.planning.margins import clock
from ops_service.planning.pumps.verification.assessment import Assessment
from ops_service.planning.wording import some

LEAST_SPILL_M3 = 5.0
"""Chosen by judgement."""


def notices(run: Assessment, own: Assessment | None) -> Iterator[str]:
    problem, trace = run.problem, run.trace
    if problem.network.pumps and problem.pumps and not problem.prices.per_kwh.any():
        yield "electricity has no price here, so the plan uses the least energy; set [tariff]"
    if bottomless := problem.conditions.bottomless_tanks:
        yield (
            f"EPANET cannot solve the network once tank {' or '.join(bottomless)} is empty; "
            "from then on, the plan's figures assume that it goes on supplying"
        )
    if trace.unbalanced_s:
        yield (
            f"EPANET needs more trials than the file allows at {clock(trace.unbalanced_s[0])}; "
            "raise Trials in [OPTIONS] before replaying the plan there"
        )
    if left := [
        p.name for p, row in zip(problem.pumps, run.speeds, strict=True) if np.isnan(row[0])
    ]:
        yield (
            "no schedule was found that does better than the network's own rules, so they keep "
            + ("every pump" if np.isnan(run.speeds).all() else ", ".join(left))
        )
    if problem.pumps and own and own.trace.wrong_s:
        yield "the run of the own rules does not balance, so no saving is shown"
    held = np.isfinite(problem.held)
    if own and len(rows := np.flatnonzero(held.any(axis=1) & ~held.all(axis=1))):
        names = some([problem.pumps[row].id for row in rows])
        yield f"the own rules' figures leave out the holds on {names}, which this plan keeps"
    yield from filter(None, (each.backflow_notice(trace) for each in problem.operating.sources))
    spills_m3 = trace.steps_s @ trace.spills_lps / 1000
    for tank, spill_m3 in zip(problem.network.tanks, spills_m3, strict=True):
        if spill_m3 > LEAST_SPILL_M3:
            yield (
                f"tank {tank.id} takes in {spill_m3:,.0f} m3 while it is full; the plan's figures "
                "include that water, which overflows unless an altitude valve stops it"
            )
