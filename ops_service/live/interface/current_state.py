"""Gathers the present state from the parts of the service."""

from __future__ import annotations

from itertools import islice
from typing import Any

from ops_service.live.alarms.control_conditions import unmet_holds
from ops_service.live.interface.state import (
    ConnectorState,
    DeviceState,
    IncidentSummary,
    PumpState,
    State,
    TagState,
    TankState,
    ZoneState,
)
from ops_service.live.safety_gate.guard import Span
from ops_service.live.safety_gate.setpoint_ranges import allowed
from ops_service.live.service import Service
from ops_service.planning.devices import Device

MOST_TAGS = 300


def not_ready(service: Service) -> list[str]:
    """What stands between the service and a current plan on fresh data."""
    latest, limit_s = service.cycle.latest, 60 * service.site.keys.dispatch.max_plan_age_minutes
    old = latest is not None and latest.elapsed_s(service.clock()) > limit_s
    wiring = service.site.wiring
    pumps = [
        device
        for device in wiring.devices
        if device.kind == "pump" and (tag := wiring.feedback(device)) and tag.keys.connector
    ]
    found = [
        service.loop_problem,
        service.live_state.data_problem(),
        next(filter(None, map(service.live_state.feedback_problem, pumps)), None),
        service.cycle.failure or ("the last plan is too old" if old else None),
    ]
    return [problem for problem in found if problem]


def current_state(service: Service) -> State:
    site, estimate, orders = service.site, service.live_state.estimate, service.orders
    hindrances = [
        c.hindrance
        for c in service.dispatcher.controls.values()
        if c.hindrance and c.setpoint is None
    ]
    problems = [
        *not_ready(service),
        *(f"connector {name}: {c.problem}" for name, c in service.connectors.items() if c.problem),
        *(each.text for each in hindrances if each.rule not in ("mode", "link", "unnamed")),
        *(text for _, text, _ in unmet_holds(service.dispatcher)),
        *(
            f"valve {v} needs a crew: {why}"
            for v, why in service.dispatcher.latches.crew_needed.items()
        ),
        *filter(None, [service.exporter.problem if service.exporter else None]),
    ]
    zones = (
        zip(site.model.zones, estimate.demands_lps, estimate.demand_spreads_lps, strict=True)
        if estimate
        else ()
    )
    bad_tags = service.watched.stale_tags | set(estimate.suspects if estimate else ())
    return State(
        site=site.name,
        timezone=site.keys.timezone,
        at=service.clock(),
        mode=orders.mode,
        problems=list(dict.fromkeys(problems)),
        alarms=service.alarms.current,
        incidents=[IncidentSummary.of(each) for each in service.incidents.register.open.values()],
        planning=service.cycle.is_running,
        responding=service.incidents.responder.is_running,
        plan_id=service.cycle.latest.id if service.cycle.latest else None,
        followed_plan_id=service.ordered.plan.id if service.ordered.plan else None,
        rejected_plan_id=orders.rejected,
        approval=orders.approved[0] if orders.approved else None,
        holds=list(orders.holds),
        twin_accuracy=estimate.accuracy if estimate else None,
        tanks=_tanks(service),
        pumps=_pumps(service),
        devices=_devices(service),
        availability=service.live_state.supply.availability if site.keys.rotation else None,
        tasks=list(service.crews.open.values()),
        zones=[
            ZoneState(id=zone, demand_lps=demand, spread_lps=spread)
            for zone, demand, spread in zones
        ],
        tags=tag_states(service, _tags_shown(service)),
        tag_count=len(service.live_state.telemetry.values),
        tags_with_problems=len(bad_tags),
        tags_late=len(service.watched.late_tags - bad_tags),
        connectors=[
            ConnectorState(name=name, connected=each.connected, problem=each.problem)
            for name, each in service.connectors.items()
        ],
    )


def _tanks(service: Service) -> list[TankState]:
    site, estimate, record = service.site, service.live_state.estimate, service.ordered.plan
    return [
        TankState(
            id=tank.id,
            level_m=estimate.levels_m[k] if estimate else None,
            spread_m=estimate.level_spreads_m[k] if estimate else None,
            measured=bool(estimate and estimate.levels_measured[k]),
            planned_m=record.plan.level_at(tank.id, record.elapsed_s(service.clock()))
            if record and tank.id in record.plan.levels_m
            else None,
            low_m=site.limits.low_levels_m[k],
            high_m=site.limits.high_levels_m[k],
        )
        for k, tank in enumerate(site.network.tanks)
    ]


def _pumps(service: Service) -> list[PumpState]:
    live_state, record, now, found = service.live_state, service.ordered.plan, service.clock(), []
    estimate, elapsed_s = live_state.estimate, record.elapsed_s(now) if record else 0
    for k, pump in enumerate(service.site.network.pumps):
        device = Device("pump", pump.id)
        speed, tag = live_state.value(device), service.site.wiring.feedback(device)
        rules = service.site.pump_rules.get(pump.id)
        # A status says that it runs, and not how fast.
        is_guess = (
            speed and tag and tag.measure == "status" and rules and rules.slowest < rules.fastest
        )
        next_at, next_speed = service.ordered.next_change(device) or (None, None)
        found.append(
            PumpState(
                id=pump.id,
                speed=speed,
                measured=live_state.telemetry.shown(device) is not None and not is_guess,
                flow_lps=estimate.flows_lps[pump.link] if estimate else None,
                power_kw=estimate.power_kw[k] if estimate else None,
                **_steering(service, device),
                planned_speed=record.plan.speed_at(pump.id, elapsed_s) if record else None,
                next_speed=next_speed,
                next_at=next_at,
                starts_today=live_state.runs.starts_today(pump.id, now),
            )
        )
    return found


def _devices(service: Service) -> list[DeviceState]:
    site, live_state, found = service.site, service.live_state, []
    for device in site.wiring.devices:
        span, control = allowed(site, device), service.dispatcher.controls.get(device)
        if isinstance(span, Span) and device.kind != "isolation":
            isolation = service.orders.isolations.of(device.id) if device.kind == "valve" else None
            next_at, next_value = service.ordered.next_change(device) or (None, None)
            found.append(
                DeviceState(
                    kind=device.kind,
                    id=device.id,
                    unit=span.unit,
                    least=span.least,
                    most=span.most,
                    value=live_state.value(device),
                    measured=live_state.telemetry.shown(device) is not None,
                    by_hand=control is None,
                    has_latch=site.wiring.has_latch(device),
                    isolated=isolation is not None
                    and isolation.stage == "shut"
                    and not live_state.telemetry.shown(device),
                    isolation=isolation.stage if isolation else None,
                    **_steering(service, device),
                    next_value=next_value,
                    next_at=next_at,
                )
            )
    return found


def _steering(service: Service, device: Device) -> dict[str, Any]:
    dispatcher = service.dispatcher
    if (control := dispatcher.controls.get(device)) is None:
        why = service.site.wiring.why_not_writable(device) if device.kind == "pump" else None
        return {"setpoint": None, "why_local": why}
    case, is_local = dispatcher.cases.get(device), control.setpoint is None
    why, intent = control.hindrance.text if control.hindrance else None, dispatcher.intents[device]
    override = intent.request if intent.owner == "safety" and not is_local else None
    if is_local and control.fault:
        why = f"{device} {control.fault.text}"
    return {
        "setpoint": control.setpoint,
        "why_local": why or "it is about to be written again" if is_local else None,
        "control": control.phase(case.seen) if case else "unknown",
        "owner": None if is_local else intent.owner,
        "waits_for": None if is_local else why,
        "why_override": override.why if override else None,
    }


def _tags_shown(service: Service) -> list[str]:
    values = service.live_state.telemetry.values
    if len(values) <= MOST_TAGS:
        return list(values)
    return list(
        islice((sensor.name for sensor in service.site.sensors if sensor.name in values), MOST_TAGS)
    )


def tag_states(service: Service, names: list[str]) -> list[TagState]:
    telemetry, estimate = service.live_state.telemetry, service.live_state.estimate
    now = service.clock()
    return [
        TagState(
            name=name,
            value=held.value,
            unit=service.site.tags[name].unit,
            at=held.at,
            problem=telemetry.problem(name)
            or held.objection
            or (estimate.suspects.get(name) if estimate else None),
            residual=estimate.residuals.get(name) if estimate else None,
            is_late=telemetry.is_late(name, now),
        )
        for name in names
        for held in [telemetry.values[name]]
    ]
