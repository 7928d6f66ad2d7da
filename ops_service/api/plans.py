"""Routes that show plans."""

from __future__ import annotations

from datetime import datetime, timedelta
from itertools import groupby, pairwise
from typing import Annotated

from fastapi import APIRouter, Query

from ops_service.api.common import Before, Number, Running, problems
from ops_service.live.refusals import NotFound
from ops_service.planning.value import Value
from ops_service.store.records import PlanRecord
from ops_service.store.store import LAST_ID
from simulator_twin.model import ActionKind

router = APIRouter()
LEAST_CHANGE = 0.02
"""Of a value, to be worth telling."""


class PlanSummary(Value):
    id: int
    start: datetime
    reason: str
    seconds: float
    cost: float
    shortfalls: int


class Difference(Value):
    """A stretch of time in which a plan tells a device otherwise than the plan before did."""

    kind: ActionKind
    target: str
    start: datetime
    end: datetime
    before: float
    after: float


@router.get("/plans")
async def list_plans(
    service: Running, limit: Annotated[int, Query(ge=1, le=200)] = 24, before: Before = LAST_ID
) -> list[PlanSummary]:
    return [
        PlanSummary(
            id=r.id,
            start=r.start,
            reason=r.reason,
            seconds=r.seconds,
            cost=r.plan.cost,
            shortfalls=len(r.plan.shortfalls),
        )
        for r in service.store.plans.latest(limit, before)
    ]


@router.get("/plans/latest", responses=problems(404))
async def get_latest_plan(service: Running) -> PlanRecord:
    if service.cycle.latest is None:
        raise NotFound("no plan has been made yet")
    return service.cycle.latest


@router.get("/plans/{plan_id}", responses=problems(404))
async def get_plan(service: Running, plan_id: Number) -> PlanRecord:
    if record := service.store.plans.get(plan_id):
        return record
    raise NotFound(f"there is no plan {plan_id}")


@router.get("/plans/{plan_id}/changes", responses=problems(404))
async def get_plan_changes(service: Running, plan_id: Number) -> list[Difference]:
    """Against the plan before it, over the time that both cover."""
    new, earlier = await get_plan(service, plan_id), service.store.plans.latest(1, plan_id)
    if not earlier:
        return []
    old_lines, new_lines = _timelines(earlier[0]), _timelines(new)
    end = min(each.start + timedelta(seconds=each.plan.horizon_s) for each in (earlier[0], new))
    found = []
    for kind, target in old_lines.keys() & new_lines.keys():
        lines = old_lines[kind, target], new_lines[kind, target]
        edges = sorted(
            {new.start, end, *(at for line in lines for at, _ in line if new.start < at < end)}
        )
        spans = [
            (a, b, _value_at(lines[0], a), _value_at(lines[1], a))
            for a, b in pairwise(edges)
            if b <= end
        ]
        for (before, after), group in groupby(spans, lambda span: span[2:]):
            same = list(group)
            if abs(after - before) > LEAST_CHANGE * max(before, after):
                found.append(
                    Difference(
                        kind=kind,
                        target=target,
                        start=same[0][0],
                        end=same[-1][1],
                        before=before,
                        after=after,
                    )
                )
    return sorted(found, key=lambda each: (each.start, each.target))


def _timelines(record: PlanRecord) -> dict[tuple[ActionKind, str], list[tuple[datetime, float]]]:
    lines: dict[tuple[ActionKind, str], list[tuple[datetime, float]]] = {}
    for a in record.plan.actions:
        lines.setdefault((a.kind, a.target), []).append(
            (record.start + timedelta(seconds=a.at_s), a.value)
        )
    return lines


def _value_at(line: list[tuple[datetime, float]], moment: datetime) -> float:
    return next((value for at, value in reversed(line) if at <= moment), line[0][1])
