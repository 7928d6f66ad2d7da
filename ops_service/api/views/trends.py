"""The answers of the trend routes. They are made in the worker for queries."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from datetime import datetime, time, timedelta, tzinfo
from typing import Literal

from pydantic_core import to_json

from connectors.files.csv_out import as_csv
from ops_service.api.views.savings import savings_between
from ops_service.live.refusals import NotFound, OrderError
from ops_service.planning.value import Value
from ops_service.reports.display_units import Unit
from ops_service.site.site import Site
from ops_service.store.records import PointKind
from ops_service.store.store import Store

MAX_POINTS, MAX_PLANS = 50_000, 400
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
    """Over the local rules, in the hours that have ended, as /savings has it."""
    advised_saving: float | None = None
    """What following the plans would have saved, in the hours in which they were only advice."""
    leakage_m3: float
    lowest_pressure_m: float | None


def series_json(store: Store, planned: list[str]) -> bytes:
    stored = [SeriesName(kind=kind, name=name) for kind, name in store.series()]
    return to_json([*stored, *(SeriesName(kind="planned", name=name) for name in planned)])


def history_json(
    store: Store,
    kind: Kind,
    name: str,
    first: datetime,
    last: datetime,
    limit: int,
    every_seconds: int | None,
) -> bytes:
    return to_json(_history(store, kind, name, first, last, limit, every_seconds))


def history_csv(
    store: Store,
    series: list[str],
    first: datetime,
    last: datetime,
    zone: tzinfo,
    units: Mapping[str, Unit] | None = None,
) -> bytes:
    rows: list[tuple[object, ...]] = []
    for each in series:
        kind, _, name = each.partition(":")
        if kind not in ("reading", "estimate", "residual", "figure", "planned"):
            raise OrderError(f"write a series as KIND:NAME, such as reading:{each}")
        view = _history(store, kind, name, first, last, MAX_POINTS - len(rows))  # type: ignore[arg-type]
        if view.more:
            raise OrderError(
                f"that is over {MAX_POINTS:,} points or {MAX_PLANS} plans; export a shorter time"
            )
        unit = units[each] if units else None
        for p in view.points:
            amounts = (v and unit.of(v) if unit else v for v in (p.value, p.spread))
            row = p.at.astimezone(zone).isoformat(), kind, name, *amounts, p.quality
            rows.append((*row, unit.name) if unit else row)
    titles = ("time", "kind", "name", "value", "spread", "quality", *["unit"] * bool(units))
    return as_csv(titles, rows).encode()


def today_json(store: Store, now: datetime, site: Site) -> bytes:
    midnight = datetime.combine(now.astimezone(site.zone), time(), site.zone)
    saved = savings_between(store, site, midnight, now, "day")

    def hourly_sum(name: str) -> float:
        points = store.points("figure", name, midnight, now)
        spans = itertools.pairwise([*(point.at for point in points), now])
        return sum(
            (p.value or 0) * (min(b - a, LONGEST_HOLD) / timedelta(hours=1))
            for p, (a, b) in zip(points, spans, strict=True)
        )

    pressures = [
        p.value
        for p in store.points("figure", "lowest_pressure_m", midnight, now)
        if p.value is not None
    ]
    # A leak counts from its start, which was before it was found, and not at all if it was none.
    background_m3 = 3.6 * (hourly_sum("leakage_lps") - hourly_sum("found_leaks_lps"))
    leaks = store.leaks.latest(-1)
    found_m3 = sum(leak.lost_between_m3(midnight, now) for leak in leaks)
    today = Today(
        since=midnight,
        cost=round(hourly_sum("cost_per_hour"), 2),
        energy_kwh=round(hourly_sum("power_kw"), 1),
        saving=saved.saving,
        advised_saving=saved.advice.saving if saved.advice else None,
        leakage_m3=round(max(background_m3, 0) + found_m3, 1),
        lowest_pressure_m=round(min(pressures), 2) if pressures else None,
    )
    return to_json(today)


def _history(
    store: Store,
    kind: Kind,
    name: str,
    first: datetime,
    last: datetime,
    limit: int,
    every_seconds: int | None = None,
) -> HistoryView:
    if kind == "planned":
        points, more = _planned(store, name, first, last)
    elif store.has_series(kind, name):
        rows = store.points(kind, name, first, last, limit + 1, every_seconds)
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


def _planned(
    store: Store, name: str, first: datetime, last: datetime
) -> tuple[list[HistoryPoint], bool]:
    """Each time by the plan that was the latest then."""
    plans, earlier = (
        store.plans.between(first, last, MAX_PLANS + 1),
        store.plans.at(first),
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
