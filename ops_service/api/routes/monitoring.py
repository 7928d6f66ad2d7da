"""Routes for supervisors and Prometheus."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import get_args

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ops_service.api.dependencies import Running, caller_of
from ops_service.live.interface.service_interface import ServiceInterface
from ops_service.planning.value import Value
from ops_service.site.schema.service import Mode
from ops_service.store.records import CommandOutcome

router, public = APIRouter(), APIRouter()

COUNTED = {
    "readings": ("accepted", "rejected", "stored"),
    "cycles": ("planned", "failed"),
    "commands": get_args(CommandOutcome)[1:],
    "points": ("dropped",),
}


class Health(Value):
    ok: bool
    problems: list[str]


def _verdict(response: Response, problems: list[str]) -> Health:
    response.status_code = 503 if problems else 200
    return Health(ok=not problems, problems=problems)


@public.get("/health", responses={503: {"model": Health}})
async def get_health(service: Running, request: Request, response: Response) -> Health:
    """Whether the control loop itself works. A restart may mend this, but not readiness."""
    problem = service.status.loop_problem()
    problem = problem and (problem if caller_of(request) else "sign in to see why")
    return _verdict(response, [problem] if problem else [])


@router.get("/ready", responses={503: {"model": Health}})
async def get_readiness(service: Running, response: Response) -> Health:
    """Whether there is fresh data and a current plan."""
    return _verdict(response, service.status.readiness_problems())


@router.get("/metrics", response_class=PlainTextResponse)
async def get_metrics(service: Running) -> Response:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Metrics(service))
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)


class _Metrics(Collector):
    def __init__(self, service: ServiceInterface) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service, state, plan = (
            self._service,
            self._service.status.state(),
            self._service.status.latest_plan(),
        )
        for name, outcomes in COUNTED.items():
            counter = CounterMetricFamily(
                f"waterops_{name}", f"The {name} since the start", labels=["outcome"]
            )
            for outcome in outcomes:
                counter.add_metric([outcome], service.status.counts()[name, outcome])
            yield counter
        singles: list[tuple[str, str, float | None]] = [
            (
                "ready",
                "1 with fresh data and a current plan",
                not service.status.readiness_problems(),
            ),
            (
                "tags_with_problems",
                "Tags that are stale or not believed",
                state.tags_with_problems,
            ),
            (
                "alarms",
                "Alarms that stand and are not shelved",
                sum(not (a.cleared or a.shelved_until) for a in state.alarms),
            ),
            ("incidents", "Open incidents", len(state.incidents)),
            ("crew_tasks", "Open tasks", len(state.tasks)),
            ("twin_accuracy", "Share of readings foreseen within tolerance", state.twin_accuracy),
            ("store_bytes", "In use in the store", 1e6 * service.records.store_megabytes()),
            ("outbox_lines", "Lines waiting for InfluxDB", service.records.outbox_lines()),
            (
                "plan_age_seconds",
                "Age of the latest plan",
                plan.elapsed_s(state.at) if plan else None,
            ),
            ("plan_seconds", "Time the latest plan took", plan.seconds if plan else None),
            ("plan_cost", "Cost of the latest plan", plan.plan.cost if plan else None),
            ("plan_shortfalls", "Limits it breaks", len(plan.plan.shortfalls) if plan else None),
        ]
        for name, meaning, value in singles:
            if value is not None:
                yield GaugeMetricFamily(f"waterops_{name}", meaning, float(value))
        labelled: list[tuple[str, str, str, Mapping[str, float | None]]] = [
            (
                "mode",
                "1 for the mode in force",
                "mode",
                {m: m == state.mode for m in get_args(Mode)},
            ),
            (
                "connector_up",
                "1 while connected",
                "connector",
                {c.name: c.connected for c in state.connectors},
            ),
            (
                "tank_level_meters",
                "Estimated level",
                "tank",
                {t.id: t.level_m for t in state.tanks},
            ),
            ("pump_speed", "Relative speed", "pump", {p.id: p.speed for p in state.pumps}),
            (
                "pump_controlled",
                "1 while on a setpoint",
                "pump",
                {p.id: p.setpoint is not None for p in state.pumps},
            ),
            (
                "sensor_residual",
                "Reading less the twin's value",
                "tag",
                {t.name: t.residual for t in state.tags},
            ),
        ]
        for name, meaning, label, values in labelled:
            gauge = GaugeMetricFamily(f"waterops_{name}", meaning, labels=[label])
            for key, each in values.items():
                if each is not None:
                    gauge.add_metric([key], float(each))
            yield gauge
