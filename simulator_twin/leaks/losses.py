"""Each district's losses, for ranking where to look first."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simulator_twin.leaks.watch import LeakWatch

RECENT_DAYS = 7


@dataclass(frozen=True)
class DistrictLoss:
    """Flows are medians over the last RECENT_DAYS, and None without a day that was metered."""

    district: str
    pipes_km: float
    used_lps: float | None
    night_lps: float | None
    loss_lps: float | None
    """Estimated from the night flow. It includes the leaks found, and steady night use."""
    found_lps: float
    """Of the leaks that were found and still run."""


def district_losses(watch: LeakWatch) -> list[DistrictLoss]:
    """The largest loss first."""
    found, running = [], [leak for leak in watch.leaks if not leak.ended_at]
    for k, (district, nights) in enumerate(zip(watch.districts, watch.night_flows, strict=True)):
        flows = np.array([(day.used_lps[k], day.night_lps[k]) for day in watch.days[-RECENT_DAYS:]])
        flows = flows[np.isfinite(flows).all(axis=1)] if len(flows) else flows
        used_lps = night_lps = loss_lps = None
        if len(flows):
            used_lps, night_lps = np.median(flows, axis=0).tolist()
            loss_lps = max(float(np.median([nights.loss_lps(*each) for each in flows])), 0.0)
        found.append(
            DistrictLoss(
                district.name,
                float(watch.network.lengths_m[watch.district_of == k].sum()) / 1000,
                used_lps,
                night_lps,
                loss_lps,
                sum(leak.size_lps for leak in running if leak.district == district.name),
            )
        )
    return sorted(found, key=lambda each: -max(each.loss_lps or 0, each.found_lps))
