"""Keeps enough of the twin's estimates to solve the network again as it was at any time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta

from ops_service.site.site import Site
from ops_service.store.incident_records import MomentRecord
from ops_service.store.store import Store
from simulator_twin.arrays import Floats
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.quality.past_flows import PastState

EVERY = timedelta(minutes=5)
"""The least time between two stored states, unless a device has moved."""


def past_state_of(site: Site, estimate: Estimate, shares: Floats | float = 1.0) -> PastState:
    scales = estimate.demand_scales * shares
    return PastState(
        estimate.at,
        dict(
            zip(
                (tank.id for tank in site.network.tanks),
                estimate.levels_m.round(4).tolist(),
                strict=True,
            )
        ),
        dict(zip(site.model.zones, scales.round(4).tolist(), strict=True)),
        estimate.positions,
        estimate.hydrants_lps,
        estimate.mains,
    )


class StateHistory:
    """Demands are stored relative to the site file's patterns, and given back relative to the
    twin's, which change as it learns. `shares` gives the ratio of the two at a moment, by zone.
    """

    def __init__(self, site: Site, store: Store, shares: Callable[[datetime], Floats]) -> None:
        self._site, self._store, self._shares = site, store, shares
        self._last: PastState | None = None

    def note(self, estimate: Estimate) -> None:
        """Every few minutes, and whenever something has started, stopped, opened or shut."""
        moment, last = past_state_of(self._site, estimate, self._shares(estimate.at)), self._last
        if (
            last is None
            or not timedelta(0) <= moment.at - last.at < EVERY
            or _working(moment) != _working(last)
        ):
            with self._store.transaction():
                self._store.state_history.add(MomentRecord(moment=moment), moment.at)
            self._last = moment

    def between(self, start: datetime, end: datetime) -> list[PastState]:
        return [
            self._as_learned(record.moment)
            for record in self._store.state_history.between(start - 2 * EVERY, end)
        ]

    def hourly(self, start: datetime, end: datetime) -> list[PastState]:
        """The last one by a few minutes past each hour."""
        first, hour = start.replace(minute=0, second=0, microsecond=0) + EVERY, timedelta(hours=1)
        found = (
            self._store.state_history.at(first + k * hour) for k in range((end - first) // hour + 2)
        )
        moments = {r.id: r.moment for r in found if r and r.moment.at >= start - hour}
        return [self._as_learned(moment) for moment in moments.values()]

    def _as_learned(self, moment: PastState) -> PastState:
        shares = dict(zip(self._site.model.zones, self._shares(moment.at).tolist(), strict=True))
        scales = {zone: each / shares.get(zone, 1) for zone, each in moment.demand_scales.items()}
        return replace(moment, demand_scales=scales)


def _working(moment: PastState) -> tuple[set[str], set[str]]:
    return {name for name, position in moment.positions.items() if position}, set(
        moment.hydrants_lps
    )
