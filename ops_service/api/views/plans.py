"""Lists and comparisons of stored plans. They are made in the worker for queries."""

from __future__ import annotations

from datetime import datetime, timedelta
from itertools import groupby, pairwise

from pydantic_core import to_json

from ops_service.live.refusals import NotFound
from ops_service.planning.value import Value
from ops_service.store.records import PlanRecord
from ops_service.store.store import Store
from simulator_twin.network.model import ActionKind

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


def found_plan(record: PlanRecord | None, plan_id: int) -> PlanRecord:
    if record is None:
        raise NotFound(f"there is no plan {plan_id}")
    return record


def summaries_json(store: Store, limit: int, before: int) -> bytes:
    summaries = [
        PlanSummary(
            id=r.id,
            start=r.start,
            reason=r.reason,
            seconds=r.seconds,
            cost=r.plan.cost,
            shortfalls=len(r.plan.shortfalls),
        )
        for r in store.plans.latest(limit, before)
    ]
    return to_json(summaries)


def changes_json(store: Store, plan_id: int) -> bytes:
    new, earlier = found_plan(store.plans.get(plan_id), plan_id), store.plans.latest(1, plan_id)
    return to_json(_changes(earlier[0], new) if earlier else [])


def _changes(old: PlanRecord, new: PlanRecord) -> list[Difference]:
    old_lines, new_lines = _timelines(old), _timelines(new)
    end = min(each.start + timedelta(seconds=each.plan.horizon_s) for each in (old, new))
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
