"""What the simulation of a whole plan shows of its rotation."""

from __future__ import annotations

import numpy as np

from ops_service.planning.figures import Outage, Resilience, RotationFigures, ZoneSupply
from ops_service.planning.hourly_simulation import Scenario
from ops_service.planning.limits import DRY_M
from ops_service.planning.margins import clock
from ops_service.planning.plan import Margin
from ops_service.planning.rotation.cuts import fairness_in, geometric_mean, water_by_day_m3
from ops_service.planning.rotation.planner import RotationPlan
from ops_service.planning.rotation.problem import RotationProblem, ZonePast
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.indices import resilience
from simulator_twin.hydraulics.trace import Trace

THRESHOLDS = (0.7, 0.9, 1.0)
"""The shares of demand at which resilience is reported, as in Tabesh et al. (2020)."""
SLACK = 5e-5
"""A limit missed by less than this share of the demand counts as kept. Chosen by judgement."""


def figures(
    scenario: Scenario, problem: RotationProblem, plan: RotationPlan, trace: Trace
) -> tuple[RotationFigures, list[Margin]]:
    model, edges = scenario.model, scenario.edges_s
    firsts = np.searchsorted(trace.times_s, edges[:-1])

    def hourly(rates: Floats) -> Floats:
        return np.add.reduceat((rates.T * trace.steps_s).T, firsts) / 1000

    water, wanted = hourly(trace.delivered_lps.clip(0)), hourly(trace.wanted_lps.clip(0))
    used, wanted_by_day = water_by_day_m3(problem, trace)
    available_m3 = problem.available_m3(wanted_by_day)
    shares = (water.sum(axis=0) + 1e-12) / (wanted.sum(axis=0) + 1e-12)

    outages: dict[str, list[Outage]] = {zone: [] for zone in model.supply_zones}
    for cut in sorted(plan.cuts, key=lambda each: each.shut_s):
        back_s = min(cut.open_s + problem.refill_s.get(cut.zone, 0), scenario.horizon_s)
        if back_s > max(cut.shut_s, 0):
            outages[cut.zone].append(Outage(from_s=max(cut.shut_s, 0), until_s=back_s))
    had, asked = (
        np.bincount(model.supply_zone_of, each.sum(axis=0), len(outages) + 1)
        for each in (water, wanted)
    )
    found = RotationFigures(
        **dict(fairness_in(model, problem, plan.cuts, trace)),
        used_m3=used.round(2).tolist(),
        available_m3=available_m3.round(2).tolist(),
        zones=[
            ZoneSupply(
                zone=zone, share=round((had[k] + 1e-12) / (asked[k] + 1e-12), 4), outages=own
            )
            for k, (zone, own) in enumerate(outages.items())
        ],
        resilience=[_resilience(water, wanted, threshold) for threshold in THRESHOLDS],
        unrotated=plan.unrotated,
        unrotated_fits=plan.unrotated_fits,
        round_robin=plan.round_robin,
        changed_hours=plan.changed_hours,
        cuts=[] if problem.cyclic else plan.cuts,
        draft=plan.draft,
    )

    margins = []
    days_s = [0, *(problem.midnights_s or ())]
    for at_s, spare in zip(
        days_s[: len(days_s) - problem.ends_mid_day], available_m3 - used, strict=False
    ):
        spare = spare if spare < -SLACK * wanted.sum() else max(spare, 0)
        says = f"leaves {spare:,.0f} m3 of" if spare >= 0 else f"uses {-spare:,.0f} m3 more than"
        text = f"the timetable {says} the water available from {clock(at_s)}"
        margins.append(
            Margin(
                asset="water",
                limit="water",
                at_s=at_s,
                amount=round(spare, 2),
                unit="m3",
                text=text,
            )
        )
    margins += _share_margins(scenario, problem, shares, asked[model.supply_zone_of].astype(float))
    return found, margins + _priority_margins(scenario, problem, trace)


def _resilience(water: Floats, wanted: Floats, threshold: float) -> Resilience:
    level = threshold * (1 - 1e-4)
    network = resilience(water.sum(axis=1, keepdims=True) >= level * wanted.sum(axis=1)[:, None])
    nodal = geometric_mean(resilience(water >= level * wanted))
    return Resilience(threshold=threshold, network=round(network[0], 4), nodal=round(nodal, 4))


def _share_margins(
    scenario: Scenario, problem: RotationProblem, shares: Floats, zone_wanted_m3: Floats
) -> list[Margin]:
    """The worst-served consumer's margin, counting what its zone had before the plan too."""
    if not problem.min_share:
        return []
    pasts = [problem.past.get(zone, ZonePast()) for zone in scenario.model.supply_zones]
    had, wanted = np.array([(p.delivered_m3, p.wanted_m3) for p in [*pasts, ZonePast()]])[
        scenario.model.supply_zone_of
    ].T
    shares = (shares * zone_wanted_m3 + had + 1e-12) / (zone_wanted_m3 + wanted + 1e-12)
    name = scenario.network.node_ids[scenario.network.consumers[shares.argmin()]]
    spare = float(shares.min()) - problem.min_share
    text = f"consumer {name} gets {shares.min():.1%} of its demand, against {problem.min_share:.1%}"
    amount = round(spare if spare < -SLACK else max(spare, 0), 5)
    return [Margin(asset=name, limit="share", at_s=0, amount=amount, unit="share", text=text)]


def _priority_margins(scenario: Scenario, problem: RotationProblem, trace: Trace) -> list[Margin]:
    found = []
    for name in problem.priority:
        dry = trace.pressures_m(np.array([scenario.network.nodes[name]]))[:, 0] <= DRY_M
        if lasting := int(trace.steps_s @ dry):
            at_s = int(trace.times_s[dry.argmax()])
            text = (
                f"priority consumer {name} is dry for {lasting // 60} min, first at {clock(at_s)}"
            )
            found.append(
                Margin(
                    asset=name, limit="priority", at_s=at_s, amount=-lasting / 60, unit="min",
                    duration_s=lasting, text=text,
                )
            )  # fmt: skip
    return found
