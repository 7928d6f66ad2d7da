"""What limits a leak watch, in words, so that finding nothing is no false all-clear."""

from __future__ import annotations

from simulator_twin.leaks.balance.night_flow_watch import LEAST_DAYS
from simulator_twin.leaks.coverage import unbalanced_days
from simulator_twin.leaks.watch import LeakWatch


def blindness(watch: LeakWatch) -> str | None:
    """Why it can find nothing."""
    if watch.districts or watch.uses_pressures:
        return None
    return (
        "finding leaks needs pressures with the level of every tank, or a district whose "
        "inflows, outflows and tanks are all measured"
    )


def notices(watch: LeakWatch) -> list[str]:
    found = [watch.why_no_pressures] if watch.why_no_pressures else []
    if watch.uses_pressures and (watch.pressures is None or watch.pressures.fit is None):
        found.append("the pressures have not yet given three days that the model can be fitted to")
    pairs = zip(watch.districts, watch.night_flows, strict=True)
    if young := ", ".join(district.name for district, nights in pairs if not nights.is_ready):
        found.append(f"with fewer than {LEAST_DAYS} metered days, no night is judged in {young}")
    return found + blind_spots(watch)


def blind_spots(watch: LeakWatch) -> list[str]:
    """Where and when it may have missed a leak."""
    found = watch.coverage.notices() + unbalanced_days(watch.districts, watch.days)
    return found + [
        f"from {day} the pressures suggest a leak larger than the supply, so a sensor or the "
        "model is wrong"
        for day in watch.impossible_since
    ]
