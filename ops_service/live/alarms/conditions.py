"""Everything that is abnormal now, or nearly so. A cause is told once, not with its effects."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from connectors.field import Connector
from ops_service.live.alarms.control_conditions import of_control
from ops_service.live.alarms.foreseen import foreseen
from ops_service.live.alarms.panel import Condition
from ops_service.live.alarms.places import Place, place_of_device
from ops_service.live.clock import Clock
from ops_service.live.control.crews import Crews
from ops_service.live.control.dispatch import Dispatcher
from ops_service.live.cycle.cycle import Cycle
from ops_service.live.leaks.register import LeakRegister
from ops_service.live.orders.orders import Orders
from ops_service.live.records.export import Exporter
from ops_service.live.records.journal import Journal
from ops_service.live.records.webhook_notices import Notices
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.sensing.quality_stations import Stations
from ops_service.planning.incident_terms import AlarmKind
from ops_service.site.schema.service import QUALITY_MEASURES
from ops_service.site.site import Site
from simulator_twin.arrays import Floats
from simulator_twin.estimation.estimate import Estimate

MOST_STALE_TAGS = 3
"""With more on one connector, the connector is the alarm."""


@dataclass
class Watched:
    """The parts of the service that alarms are raised on."""

    site: Site
    clock: Clock
    journal: Journal
    connectors: Mapping[str, Connector]
    live_state: LiveState
    stations: Stations
    orders: Orders
    cycle: Cycle
    dispatcher: Dispatcher
    crews: Crews
    notices: Notices
    exporter: Exporter | None
    leaks: LeakRegister
    stale_tags: set[str] = field(default_factory=set)
    late_tags: set[str] = field(default_factory=set)
    """Both as `of_telemetry` last found them."""


def conditions(
    watched: Watched,
    telemetry: list[Condition],
    clock_problem: str | None,
    loop_problem: str | None,
) -> Iterator[Condition]:
    """`telemetry` is the latest result of `of_telemetry`, which takes long on a large site."""
    yield from telemetry
    live_state, is_blind = watched.live_state, any(each.kind == "connector" for each in telemetry)
    for station in watched.stations.all:
        if station.event:
            yield Condition(
                "quality",
                station.node,
                f"water quality at {station.node}: {station.event.text.rstrip('.')}",
            )
    for burst in live_state.twin.bursts():
        yield Condition("burst", burst.zone, burst.text, size_lps=burst.size_lps)
    yield from _leaks(watched)
    if estimate := live_state.estimate:
        for name, why in estimate.suspects.items():
            if name not in estimate.doubted:
                yield Condition("sensor", name, f"tag {name}: {why}")
        yield from _levels(watched, estimate)
        yield from _pressures(watched, estimate)
    if record := watched.cycle.latest:
        yield from foreseen(watched.site, record, watched.dispatcher.is_in_control, watched.clock())
    yield from _timetable(watched)
    yield from of_control(
        watched.site, watched.dispatcher, live_state, watched.orders, watched.crews
    )
    if clock_problem:
        yield Condition("clock", "clock", clock_problem)

    if loop_problem:
        yield Condition("service", "control loop", loop_problem)
    if not is_blind and (problem := live_state.data_problem() or watched.cycle.failure):
        has_tried = watched.cycle.latest or watched.journal.counts["cycles", "failed"]
        is_first_try = watched.cycle.is_running and not has_tried
        yield Condition("dispatch", "planning", problem, beyond=0.5 - is_first_try)
    if watched.exporter and watched.exporter.problem:
        yield Condition("export", "InfluxDB", watched.exporter.problem)
    for name, problem in watched.notices.problems().items():
        yield Condition("export", name, f"webhook {name}: {problem}")
    if (polling := watched.orders.price_polling).problem:
        yield Condition("prices", polling.name, f"no new prices: {polling.problem}")
    for task in watched.crews.open.values():
        if task.due and task.due < watched.clock():
            place = place_of_device(task.kind, task.target or task.pipe)
            yield Condition("task", f"task {task.id}", f"overdue: {task.text}", place=place)


def of_telemetry(watched: Watched) -> list[Condition]:
    site, telemetry, found = watched.site, watched.live_state.telemetry, []
    stale: dict[str, dict[str, str]] = defaultdict(dict)
    counts: dict[str, int] = defaultdict(int)
    for name, held in telemetry.values.items():
        tag = site.tags[name]
        counts[tag.keys.connector or ""] += 1
        if problem := telemetry.problem(name):
            stale[tag.keys.connector or ""][name] = problem
        elif tag.measure not in QUALITY_MEASURES and held.value is not None:
            below, above = tag.alarm_limits
            sides = [
                (sign * (held.value - limit) / (abs(limit) or 1), limit)
                for sign, limit in ((-1, below), (1, above))
                if limit is not None
            ]
            if sides:
                beyond, limit = max(sides)
                value, most = (f"{each:.4g} {tag.unit}".strip() for each in (held.value, limit))
                what = f" ({tag.measure})" * (tag.measure in ("level", "pressure"))
                text = f"tag {name}{what} reads {value}; its alarm limit is {most}"
                found.append(Condition("threshold", name, text, beyond))
    watched.stale_tags = {name for own in stale.values() for name in own}
    now = watched.clock()
    watched.late_tags = {name for name in telemetry.values if telemetry.is_late(name, now)}
    for name, connector in watched.connectors.items():
        own = stale[name]
        if not connector.connected:
            found.append(
                Condition("connector", name, f"connector {name} is down: {connector.problem}")
            )
        elif len(own) > MOST_STALE_TAGS or len(own) == counts[name] > 1:
            first = next(iter(own))
            found.append(
                Condition(
                    "connector",
                    name,
                    f"{len(own)} tags of connector {name} are not fresh; {first}: {own[first]}",
                )
            )
        else:
            found += [
                Condition("stale", tag, f"tag {tag}: {problem}") for tag, problem in own.items()
            ]
    return found


def _leaks(watched: Watched) -> Iterator[Condition]:
    """A zone's first burst has the zone's alarm, and what a person has reported needs none."""
    zones = set()
    for leak in watched.leaks.current:
        is_first = leak.found_by == "burst_watch" and leak.burst_since and leak.zone not in zones
        is_told = leak.found_by == "person" or is_first
        if leak.burst_since:
            zones.add(leak.zone)
        if leak.is_running and not is_told:
            text = f"{leak.text}, since {leak.since.astimezone(watched.site.zone):%Y-%m-%d}"
            yield Condition(
                "leak",
                f"leak {leak.id}",
                text,
                size_lps=leak.size_lps,
                place=Place(link=leak.pipe, zone=leak.zone),
            )


def _levels(watched: Watched, estimate: Estimate) -> Iterator[Condition]:
    limits = watched.site.limits
    for k, (tank, level) in enumerate(
        zip(watched.site.network.tanks, estimate.levels_m.tolist(), strict=True)
    ):
        says = f"tank {tank.id} is at {level:.2f} m" + " by estimate" * (
            not estimate.levels_measured[k]
        )
        low, high = limits.low_levels_m[k], limits.high_levels_m[k]
        if not limits.may_empty[k]:
            yield Condition(
                "tank_low", tank.id, f"{says}; its low level is {low:.2f} m", low + 0.02 - level
            )
        if not limits.may_fill[k]:
            yield Condition(
                "tank_high", tank.id, f"{says}; its high level is {high:.2f} m", level + 0.02 - high
            )


def _pressures(watched: Watched, estimate: Estimate) -> Iterator[Condition]:
    """One alarm for each zone. A believed sensor's reading counts before the estimate."""
    site, network = watched.site, watched.site.network
    pressures, measured = estimate.pressures_m.copy(), set()
    for sensor in site.pressure_sensors:
        value = watched.live_state.telemetry.value(sensor.name)
        is_tripped = watched.dispatcher.pressures.is_tripped(sensor.name)
        if value is not None and (is_tripped or sensor.name not in estimate.suspects):
            pressures[network.nodes[sensor.element]] = value
            measured.add(sensor.element)
    pressures = pressures[network.consumers]
    moves = watched.live_state.telemetry.links.moved_at.values()
    is_settled = all(at < estimate.at for at in moves)  # else a zone may just have been switched
    ceilings = np.full(len(pressures), site.limits.max_pressure_m)
    sides: list[tuple[AlarmKind, int, Floats]] = [
        ("pressure_low", -1, site.limits.min_pressures_m),
        ("pressure_high", 1, ceilings),
    ]
    for kind, sign, limits in sides:
        beyond = np.where(estimate.supplied, sign * (pressures - limits) - 0.05, -np.inf)
        for zone, places in site.zone_consumers.items():
            if len(places) and beyond[worst := places[beyond[places].argmax()]] > -10:
                node = network.node_ids[network.consumers[worst]]
                amount = f"{pressures[worst]:.1f} m" + " by estimate" * (node not in measured)
                text = f"the pressure at {node} is {amount}; its limit is {limits[worst]:g} m"
                most = min(beyond[worst], np.inf if is_settled else 0)
                yield Condition(kind, zone, text, most, place=Place(node, zone=zone))


def _timetable(watched: Watched) -> Iterator[Condition]:
    """The service does not change a published timetable by itself."""
    timetables, record = watched.orders.timetables, watched.cycle.latest
    draft, published = timetables.draft, timetables.published
    is_over = record and any(each.limit == "water" for each in record.plan.shortfalls)
    if published and (draft or is_over):
        does = "uses more water than there is" if is_over else "no longer fits the water available"
        ready = f"draft {draft.number} is ready" if draft else "no better one has been found"
        text = f"published timetable {published.number} {does}; {ready}"
    elif draft and draft.daily:
        text = f"timetable {draft.number} is not published"
        text += ", and zones are being cut off by it" * timetables.is_draft_followed
    else:
        return
    if (latest := draft or published) and not latest.is_within_water:
        text += "; outages as short as rotation.max_outage_hours cannot save enough water"
    yield Condition("timetable", "published" if published else "draft", text)
