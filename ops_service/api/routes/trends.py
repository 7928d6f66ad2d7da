"""Routes for what has been measured, estimated and planned over time."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import Annotated

from fastapi import APIRouter, Query, Response

from ops_service.api.dependencies import Moment, Running, problems, text_of
from ops_service.api.off_loop import Queries, for_the_worker, json_response
from ops_service.api.views import trends
from ops_service.api.views.series_units import series_unit
from ops_service.api.views.trend_marks import TrendMarks, marks_json
from ops_service.api.views.trends import MAX_POINTS, HistoryView, Kind, SeriesName, Today
from ops_service.live.interface.service_interface import ServiceInterface
from ops_service.reports.display_units import Units

router = APIRouter(responses=problems(429))
MAX_SERIES = 20


@router.get("/series", response_model=list[SeriesName])
async def list_series(service: Running, queries: Queries) -> Response:
    latest = service.status.latest_plan()
    planned = list(latest.plan.values_at(0)) if latest else []
    return json_response(await queries.read(trends.series_json, planned))


@router.get("/history", response_model=HistoryView, responses=problems(404))
async def get_history(
    service: Running,
    queries: Queries,
    name: str,
    kind: Kind = "reading",
    start: Moment | None = None,
    end: Moment | None = None,
    limit: Annotated[int, Query(ge=1, le=MAX_POINTS)] = 10_000,
    every_seconds: Annotated[
        int | None, Query(ge=1, le=86_400, description="Means over this long")
    ] = None,
) -> Response:
    """One series, oldest first; by default its last 24 hours. A planned one can reach ahead."""
    first, last = _span(service, start, end)
    return json_response(
        await queries.read(trends.history_json, kind, name, first, last, limit, every_seconds)
    )


@router.get("/history.csv", response_class=Response, responses=text_of("text/csv") | problems(400))
async def export_history(
    service: Running,
    queries: Queries,
    series: Annotated[list[str], Query(max_length=MAX_SERIES, description="Each as KIND:NAME")],
    start: Moment | None = None,
    end: Moment | None = None,
    units: Annotated[Units | None, Query(description="Also adds a column `unit`")] = None,
) -> Response:
    """A row for each point, in local time and, by default, metric units."""
    first, last = _span(service, start, end)
    shown = units and {each: series_unit(service.site, each, units) for each in series}
    return Response(
        await queries.read(trends.history_csv, series, first, last, service.site.zone, shown),
        media_type="text/csv",
        headers={"Content-Disposition": 'attachment; filename="history.csv"'},
    )


@router.get("/marks", response_model=TrendMarks)
async def get_marks(
    service: Running, queries: Queries, start: Moment | None = None, end: Moment | None = None
) -> Response:
    """Commands, alarms and plans; by default of the last 24 hours."""
    return json_response(await queries.read(marks_json, *_span(service, start, end)))


@router.get("/today", response_model=Today)
async def get_today(service: Running, queries: Queries) -> Response:
    now, site = service.clock(), for_the_worker(service.site)
    return json_response(await queries.read(trends.today_json, now, site))


def _span(
    service: ServiceInterface, start: datetime | None, end: datetime | None
) -> tuple[datetime, datetime]:
    last = service.site.in_utc(end) if end else service.clock()
    return service.site.in_utc(start) if start else last - timedelta(days=1), last
