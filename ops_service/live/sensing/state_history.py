"""Keeps enough of the twin's estimates to solve the network again as it was at any time."""

from __future__ import annotations

from datetime import datetime, timedelta

from ops_service.site.site import Site
from ops_service.store.incident_records import MomentRecord
from ops_service.store.store import Store
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.quality.past_flows import PastState

EVERY = timedelta(minutes=5)
"""The least time between two stored states, unless a device has moved."""


def past_state_of(site: Site, estimate: Estimate) -> PastState:
    return PastState(
        estimate.at,
        dict(
            zip(
                (tank.id for tank in site.network.tanks),
                estimate.levels_m.round(4).tolist(),
                strict=True,
            )
        ),
        dict(zip(site.model.zones, estimate.demand_scales.round(4).tolist(), strict=True)),
        estimate.positions,
        estimate.hydrants_lps,
    )


class StateHistory:
    def __init__(self, site: Site, store: Store) -> None:
        self._site, self._store = site, store
        self._last: PastState | None = None

    def note(self, estimate: Estimate) -> None:
        """Every few minutes, and whenever something has started, stopped, opened or shut."""
        moment, last = past_state_of(self._site, estimate), self._last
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
            record.moment for record in self._store.state_history.between(start - 2 * EVERY, end)
        ]

    def hourly(self, start: datetime, end: datetime) -> list[PastState]:
        """The last one by a few minutes past each hour."""
        first, hour = start.replace(minute=0, second=0, microsecond=0) + EVERY, timedelta(hours=1)
        found = (
            self._store.state_history.at(first + k * hour) for k in range((end - first) // hour + 2)
        )
        return list({r.id: r.moment for r in found if r and r.moment.at >= start - hour}.values())


def _working(moment: PastState) -> tuple[set[str], set[str]]:
    return {name for name, position in moment.positions.items() if position}, set(
        moment.hydrants_lps
    )
