"""Freezes the present state into the question that a contamination poses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta

from ops_service.live.cycle.planner_inputs import held_actions
from ops_service.live.cycle.snapshot import present_conditions
from ops_service.live.orders.orders import Orders
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.sensing.quality_stations import Station
from ops_service.live.sensing.state_history import StateHistory
from ops_service.planning.devices import Device, DeviceKind
from ops_service.planning.hourly_simulation import Scenario
from ops_service.planning.response.assessment import AssessmentRequest, SourceEvidence
from ops_service.planning.response.problem import Lever
from ops_service.site.problems.contamination import emergency_limits, levers, response_problem
from ops_service.site.schema.incidents import Response
from ops_service.site.site import Site
from ops_service.store.incident_records import Evidence, Incident
from ops_service.store.records import PlanRecord
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Action, ActionKind
from simulator_twin.quality.sources import Observation

USUAL_CREW_MINUTES = 30
COMPLAINT_S = 3 * HOUR_S
"""How long before a complaint the water may have been drawn."""
LONGEST_LOOKBACK_HOURS = 96
DEVICE_KINDS: dict[ActionKind, DeviceKind] = {
    "hydrant_flow": "hydrant",
    "link_status": "isolation",
    "pump_speed": "pump",
}


def device_of(kind: ActionKind, name: str) -> Device:
    return Device(DEVICE_KINDS[kind], name)


def question(
    site: Site,
    incident: Incident,
    live_state: LiveState,
    orders: Orders,
    stations: list[Station],
    moments: StateHistory,
    plan: PlanRecord | None,
) -> AssessmentRequest:
    keys, estimate = site.keys.response or Response(), live_state.estimate
    assert estimate is not None
    now, horizon_s = estimate.at, keys.horizon_hours * HOUR_S
    oldest = min((each.at for each in incident.evidence), default=now)
    hours = min(
        keys.lookback_hours + max((now - oldest) // timedelta(hours=1), 0), LONGEST_LOOKBACK_HOURS
    )
    start = now - timedelta(hours=hours)
    sightings = [
        *_sensors(site, incident, stations, start, now),
        *_samples(site, incident, start, now),
    ]

    others = [
        h for h in orders.holds if h.incident_id != incident.id or (h.is_isolation and h.begun)
    ]
    conditions = present_conditions(site, live_state, horizon_s)[0]
    stuck = [
        Action(0, "pump_speed", device.id, lost.value)
        for device, lost in live_state.left_out.items()
        if device.kind == "pump" and lost.value is not None
    ]
    conditions = replace(conditions, given=(*stuck, *held_actions(site, others, now, horizon_s)))
    usual: list[Action] = []
    if plan is not None and orders.mode != "advisory":
        shift_s = int(plan.elapsed_s(now))
        usual = [replace(a, at_s=a.at_s - shift_s) for a in site.known(plan.plan.actions)]
    delay_s = round(
        60 * (USUAL_CREW_MINUTES if keys.crew_delay_minutes is None else keys.crew_delay_minutes)
    )
    fixed = {hold.device for hold in others}
    chosen = [
        each
        for lever in levers(site)
        for each in _as_it_stands(site, live_state, orders, lever, fixed, delay_s)
    ]
    problem = response_problem(
        site, Scenario(site.model, conditions, emergency_limits(site), horizon_s), chosen
    )
    left = keys.max_operations - sum(due <= now for due in incident.operations)
    return AssessmentRequest(
        SourceEvidence(
            site.model,
            site.zone,
            start,
            now,
            moments.between(start, now),
            sightings,
            keys.rate_range_g_per_s,
        ),
        replace(
            problem,
            usual=tuple(usual),
            keeps_shut=True,
            standing=_standing(incident, orders, now),
            max_operations=max(left, 0),
        ),
        site.keys.priority_consumers,
        keys.litres_per_person_day,
        delay_s,
        keys.clearance_metres,
    )


def _standing(incident: Incident, orders: Orders, now: datetime) -> tuple[Action, ...] | None:
    if incident.carried_out is None:
        return None
    actions, kinds = [], {device: action for action, device in DEVICE_KINDS.items()}
    for hold in sorted(orders.holds, key=lambda each: each.start):
        if hold.incident_id == incident.id and hold.kind in kinds:
            from_s, until_s = (
                max(int((at - now).total_seconds()), 0) for at in (hold.start, hold.end)
            )
            actions.append(
                Action(from_s, kinds[hold.kind], hold.target, hold.value * (not hold.is_isolation))
            )
            actions += [Action(until_s, "hydrant_flow", hold.target, 0)] * (hold.kind == "hydrant")
    return tuple(actions)


def _as_it_stands(
    site: Site,
    live_state: LiveState,
    orders: Orders,
    lever: Lever,
    fixed: set[Device],
    delay_s: int,
) -> Iterator[Lever]:
    """Nothing, for what a person holds, what is isolated already and what cannot be worked."""
    device = device_of(lever.kind, lever.id)
    hold = orders.holds.on(device)
    if device in fixed or (device.kind == "isolation" and Device("valve", lever.id) in fixed):
        return
    if device.kind == "pump":
        is_out = device in live_state.left_out or site.pump_keys(lever.id).out_of_service
        if device in site.wiring.devices and not is_out:
            yield replace(lever, now=int(hold.value > 0)) if hold else lever
        return
    is_open = (
        bool(hold.value)
        if hold and device.kind == "hydrant"
        else device.kind == "isolation" and bool(lever.now)
    )
    if is_open or device.kind == "hydrant":
        is_remote = orders.mode != "advisory" and not site.wiring.why_not_writable(device)
        is_remote &= not {device, Device("valve", lever.id)} & live_state.left_out.keys()
        yield replace(lever, now=int(is_open), delay_s=0 if is_remote else delay_s)


def _seconds(at: datetime, start: datetime, now: datetime) -> float:
    return (min(at, now) - start).total_seconds()


def _sensors(
    site: Site, incident: Incident, stations: list[Station], start: datetime, now: datetime
) -> Iterator[Observation]:
    """The silent ones too."""
    for station in stations:
        own = [
            e
            for e in incident.evidence
            if e.kind == "sensor" and e.node == station.node and e.at > start
        ]
        if not (own or station.watching):
            continue
        since, until = station.watching or (own[0].at, now)
        sighting = Observation(
            site.network.nodes[station.node],
            max(
                _seconds(min([since, *(e.at - timedelta(minutes=10) for e in own)]), start, now), 0
            ),
            _seconds(max([until, *(e.at for e in own)]), start, now),
            station.limit_mg_per_l,
        )
        if own:
            peak = max(
                filter(None, [station.peak_mg_per_l, *(e.mg_per_l for e in own)]), default=None
            )
            sighting = replace(
                sighting,
                dirty_s=_seconds(own[0].at, start, now),
                still_dirty=not own[-1].until,
                peak_mg_per_l=peak,
            )
        if sighting.until_s > sighting.from_s:
            yield sighting


def _samples(
    site: Site, incident: Incident, start: datetime, now: datetime
) -> Iterator[Observation]:
    keys = site.keys.response or Response()
    taken: list[Evidence] = [
        e for e in incident.evidence if e.kind != "sensor" and e.node in site.network.nodes
    ]
    for each in taken:
        at_s, is_sample = _seconds(each.at, start, now), each.kind == "sample"
        if at_s > 0:
            yield Observation(
                site.network.nodes[each.node],
                max(at_s - COMPLAINT_S * (not is_sample), 0),
                at_s,
                keys.threshold_mg_per_l if is_sample else keys.detection_limit_mg_per_l,
                at_s if each.positive else None,
                peak_mg_per_l=each.mg_per_l,
                kind=each.kind,
            )
