"""Where to put water-quality stations, as text."""

from __future__ import annotations

from ops_service.planning.response.station_siting import StationSiting
from ops_service.planning.wording import counted, some
from ops_service.reports.tables import table


def explain_stations(siting: StationSiting, asked: int) -> str:
    rows = [
        (
            each.node or ("As now" if siting.existing else "None"),
            f"{each.consumed_kg:.2f} ± {each.error_kg:.2f}",
            f"{each.gain_kg:.2f}" if each.node else "",
            f"{each.detected_share:.0%}",
            "" if each.median_hours is None else f"{each.median_hours:.1f}",
        )
        for each in siting.steps
    ]
    heading = "Station at", "Consumed, kg", "Gain, kg", "Detected", "Median hours"
    placed = len(siting.steps) - 1
    lines = [
        table(heading, rows),
        "",
        f"Each row adds to those above, on {siting.injections:,} injections of "
        f"{siting.rate_g_per_s:.3g} g/s that are followed for {siting.hours:g} h.",
        *[f"The site has stations at {some(siting.existing)}."] * bool(siting.existing),
        *[f"More than {counted(placed, 'new station')} would gain nothing."] * (placed < asked),
    ]
    return "\n".join(lines)
