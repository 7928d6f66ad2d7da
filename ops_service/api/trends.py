"""Routes for what has been measured, estimated and planned over time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from connectors.files.csv_out import as_csv
from ops_service.api.common import Moment, Running, problems, text_of
from ops_service.live.refusals import NotFound, OrderError
from ops_service.live.service import Service
from ops_service.planning.value import Value
from ops_service.store.records import PointKind

router = APIRouter()
MAX_POINTS, MAX_PLANS, MAX_SERIES = 50_000, 400, 20
PLANNED_STEP = timedelta(minutes=15)
LONGEST_HOLD = timedelta(minutes=30)
Kind = PointKind | Literal["planned"]


class SeriesName(Value):
    kind: Kind
    name: str


class HistoryPoint(Value):
    at: datetime
    value: float | None
    spread: float | None = None
    quality: str | None = None


class HistoryView(SeriesName):
    points: list[HistoryPoint]
    more: bool
    """Whether the limit cut it short; ask again from the last time."""


class Today(Value):
    """Since local midnight, by the twin's estimates."""

    since: datetime
    cost: float
    energy_kwh: float
    saving: float
    """What the plans, while they were followed, expected to save over the local rules."""
    leakage_m3: float
    lowest_pressure_m: float | None


@router.get("/series")
async def list_series(service: Running) -> list[SeriesName]:
    latest = service.cycle.latest
    planned = [("planned", name) for name in latest.plan.values_at(0)] if latest else []
    return [SeriesName(kind=kind, name=name) for kind, name in (*service.store.series(), *planned)]  # type: ignore[arg-type]


@router.get("/history", responses=problems(404))
async def get_history(
    service: Running,
    name: str,
    kind: Kind = "reading",
    start: Moment | None = None,
    end: Moment | None = None,
    limit: Annotated[int, Query(ge=1, le=MAX_POINTS)] = 10_000,
    every_seconds: Annotated[
        int | None, Query(ge=1, le=86_400, description="Means over this long")
    ] = None,
) -> HistoryView:
    """One series, oldest first; by default its last 24 hours. A planned one can reach ahead."""
    last = service.site.in_utc(end) if end else service.clock()
    first = service.site.in_utc(start) if start else last - timedelta(days=1)
    if kind == "planned":
        points, more = _planned(service, name, first, last)
    elif service.store.has_series(kind, name):
        rows = service.store.points(kind, name, first, last, limit + 1, every_seconds)
        points, more = (
            [
                HistoryPoint(at=p.at, value=p.value, spread=p.spread, quality=p.quality)
                for p in rows
            ],
            False,
        )
    else:
        raise NotFound(f"there is no {kind} series {name!r}; /series lists them")
    return HistoryView(
        kind=kind, name=name, points=points[:limit], more=more or len(points) > limit
    )


@router.get("/history.csv", response_class=Response, responses=text_of("text/csv") | problems(400))
async def export_history(
    service: Running,
    series: Annotated[list[str], Query(max_length=MAX_SERIES, description="Each as KIND:NAME")],
    start: Moment | None = None,
    end: Moment | None = None,
) -> Response:
    """A row for each point, in local time and metric units."""
    rows: list[tuple[object, ...]] = []
    for each in series:
        kind, _, name = each.partition(":")
        if kind not in ("reading", "estimate", "residual", "figure", "planned"):
            raise OrderError(f"write a series as KIND:NAME, such as reading:{each}")
        view = await get_history(service, name, kind, start, end, MAX_POINTS - len(rows))  # type: ignore[arg-type]
        if view.more:
            raise OrderError(
                f"that is over {MAX_POINTS:,} points or {MAX_PLANS} plans; export a shorter time"
            )
        rows += [
            (
                p.at.astimezone(service.site.zone).isoformat(),
                kind,
                name,
                p.value,
                p.spread,
                p.quality,
            )
            for p in view.points
        ]
    text = as_csv(("time", "kind", "name", "value", "spread", "quality"), rows)
    return Response(
        text,
        media_type="text/csv",
        headers={"Content-Disposition": 'attachment; filename="history.csv"'},
    )


@router.get("/today")
async def get_today(service: Running) -> Today:
    now, zone = service.clock(), service.site.zone
    midnight = datetime.combine(now.astimezone(zone), time(), zone)

    def hourly_sum(name: str) -> float:
        points = service.store.points("figure", name, midnight, now)
        spans = itertools.pairwise([*(point.at for point in points), now])
        return sum(
            (p.value or 0) * (min(b - a, LONGEST_HOLD) / timedelta(hours=1))
            for p, (a, b) in zip(points, spans, strict=True)
        )

    pressures = [
        p.value
        for p in service.store.points("figure", "lowest_pressure_m", midnight, now)
        if p.value is not None
    ]
    return Today(
        since=midnight,
        cost=round(hourly_sum("cost_per_hour"), 2),
        energy_kwh=round(hourly_sum("power_kw"), 1),
        saving=round(hourly_sum("saving_per_hour"), 2),
        leakage_m3=round(3.6 * hourly_sum("leakage_lps"), 1),
        lowest_pressure_m=round(min(pressures), 2) if pressures else None,
    )


def _planned(
    service: Service, name: str, first: datetime, last: datetime
) -> tuple[list[HistoryPoint], bool]:
    """Each time by the plan that was the latest then."""
    plans, earlier = (
        service.store.plans.between(first, last, MAX_PLANS + 1),
        service.store.plans.at(first),
    )
    more, plans = len(plans) > MAX_PLANS, [*filter(None, [earlier]), *plans]

    def points() -> Iterator[HistoryPoint]:
        for record, following in itertools.zip_longest(plans[: MAX_PLANS + (not more)], plans[1:]):
            end = record.start + timedelta(seconds=record.plan.horizon_s)
            at, until = (
                max(record.start, first),
                min(following.start if following else end, end, last),
            )
            while at < until:
                if (value := record.plan.values_at(record.elapsed_s(at)).get(name)) is not None:
                    yield HistoryPoint(at=at, value=value)
                at += PLANNED_STEP - timedelta(
                    seconds=at.timestamp() % PLANNED_STEP.total_seconds()
                )

    return list(points()), more
