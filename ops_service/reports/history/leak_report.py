"""The results of `waterops leaks`: CSV, a few tables of text, and a printable page."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime

from connectors.files.csv_out import as_csv
from ops_service.planning.wording import counted
from ops_service.reports.page import grid, heading, page, paragraph
from ops_service.reports.tables import table
from ops_service.site.site import Site
from simulator_twin.leaks.history import FoundLeak
from simulator_twin.leaks.losses import RECENT_DAYS, district_losses
from simulator_twin.leaks.notices import blind_spots, notices
from simulator_twin.leaks.search_area import SEARCH_RADIUS_M
from simulator_twin.leaks.watch import LeakWatch

COLUMNS = (
    "reported_at", "pipe", "district", "probability", "size_lps", "kind", "started_at",
    "alarmed_at", "listen_at", "gauge_at", "ended_at", "ended_by", "lost_m3", "last_pipe",
)  # fmt: skip
LEAK_TITLES = ("Leak", "District", "Since", "Reported", "Near", "Chance", "L/s", "Lost m3", "State")
DISTRICT_TITLES = (
    "District",
    "km",
    "Used L/s",
    "Night L/s",
    "Loss L/s",
    "Found L/s",
    "Loss a year",
)
M3_A_YEAR_PER_LPS = 3.6 * 24 * 365
METHOD = (
    f"A leak's chance is that of its lying within {SEARCH_RADIUS_M} m of the pipe named, along the "
    f"pipes. A district's flows are medians of the last {RECENT_DAYS} days. Its loss is an "
    "estimate: the night flow, less what the model's patterns say that consumers draw at night. "
    "Steady night use, as by a factory, counts as loss."
)


def leaks_csv(found: Sequence[FoundLeak]) -> str:
    """The last four columns are as at the record's end, and the others as when it was reported."""
    rows = []
    for first, last in ((each.reported, each.latest) for each in found if each.reported):
        area = first.area
        rows.append(
            (
                _iso(first.reported_at),
                area.pipe if area else "",
                first.district or "",
                f"{area.probability:.2f}" if area else "",
                f"{first.size_lps:.1f}",
                "growing" if first.is_growing else "sudden",
                _iso(first.since),
                _iso(first.alarmed_at),
                area.listen_at if area else "",
                first.gauge_at or "",
                _iso(last.ended_at),
                ("withdrawn" if last.is_withdrawn else "repair") if last.ended_at else "",
                f"{last.lost_m3:.0f}",
                last.area.pipe if last.area else "",
            )
        )
    return as_csv(COLUMNS, sorted(rows))


def leaks_text(found: Sequence[FoundLeak], watch: LeakWatch, site: Site) -> str:
    parts = [_summary(found, watch)]
    parts += [table(LEAK_TITLES, _leak_rows(found, site))] * bool(found)
    parts += [table(DISTRICT_TITLES, _district_rows(watch, site))] * bool(watch.districts)
    return "\n\n".join(parts)


def leaks_report(found: Sequence[FoundLeak], watch: LeakWatch, site: Site) -> str:
    from ops_service.reports.history.leak_pictures import leak_map, night_flows

    parts = [
        paragraph(_summary(found, watch)),
        *(paragraph(f"Note: {n}.") for n in notices(watch)),
    ]
    parts += [grid(LEAK_TITLES, _leak_rows(found, site))] if found else []
    parts.append(leak_map(watch, site))
    if watch.districts:
        parts += [heading("Districts"), grid(DISTRICT_TITLES, _district_rows(watch, site))]
        parts += [night_flows(watch, site)] if watch.days else []
    return page(f"Leaks in {site.name}", [*parts, paragraph(METHOD)])


def _summary(found: Sequence[FoundLeak], watch: LeakWatch) -> str:
    real = [each.latest for each in found if not each.latest.is_withdrawn]
    running = [leak for leak in real if not leak.ended_at]
    text = f"{counted(len(real), 'leak')} found in {counted(len(watch.days), 'day')}"
    blind = " Some may have been missed; see the notes." * bool(blind_spots(watch))
    if not real:
        return f"{text}.{blind}"
    flow_lps, lost_m3 = sum(e.size_lps for e in running), sum(leak.lost_m3 for leak in real)
    left = f"{len(running)}, at {flow_lps:.1f} L/s" if running else "none"
    return f"{text}, losing about {lost_m3:,.0f} m3. Still running at the end: {left}.{blind}"


def _leak_rows(found: Sequence[FoundLeak], site: Site) -> Iterator[Sequence[object]]:
    def day(at: datetime | None) -> object:
        return at.astimezone(site.zone).date() if at else "not yet"

    for leak in (each.latest for each in found):
        state = "growing" if leak.is_growing else "running"
        if leak.ended_at:
            state = "withdrawn" if leak.is_withdrawn else f"ended {day(leak.ended_at)}"
        yield (
            leak.number,
            leak.district or "-",
            day(leak.since),
            day(leak.reported_at),
            leak.area.pipe if leak.area else "-",
            f"{leak.area.probability:.0%}" if leak.area else "-",
            f"{leak.size_lps:.1f}",
            f"{leak.lost_m3:,.0f}",
            state,
        )


def _district_rows(watch: LeakWatch, site: Site) -> Iterator[Sequence[object]]:
    price = site.keys.leakage.cost_per_m3
    for each in district_losses(watch):
        flows_lps = (each.used_lps, each.night_lps, each.loss_lps, each.found_lps)
        yearly_m3 = M3_A_YEAR_PER_LPS * (each.loss_lps or 0)
        yearly = f"{yearly_m3:,.0f} m3" if price is None else f"{price * yearly_m3:,.0f}"
        yield (
            each.district,
            f"{each.pipes_km:.1f}",
            *("-" if lps is None else f"{lps:.1f}" for lps in flows_lps),
            "-" if each.loss_lps is None else yearly,
        )


def _iso(at: datetime | None) -> str:
    return at.isoformat() if at else ""
