"""Questions about the present."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

from ops_service.live.interface import current_state
from ops_service.live.interface.state import State, TagState, TimetablesState
from ops_service.live.publications import Edition, Publication
from ops_service.live.sensing.supply import Account, Availability
from ops_service.live.service import Service
from ops_service.planning.costs.tariff import Prices
from ops_service.planning.incident_terms import Priority
from ops_service.site.schema.service import Mode
from ops_service.store.incident_records import Alarm
from ops_service.store.order_records import Isolation
from ops_service.store.records import CrewTask, Hold, PlanRecord
from simulator_twin.arrays import Floats
from simulator_twin.demand.forecasting import INTERVAL_SPREADS
from simulator_twin.estimation.estimate import Estimate


@dataclass(frozen=True)
class DemandForecast:
    """Arrays by hour and zone."""

    times: list[datetime]
    expected_lps: Floats
    margin_lps: Floats
    """Half the width of the 90% interval."""


class Status:
    def __init__(self, service: Service) -> None:
        self._service = service

    def state(self) -> State:
        return current_state.current_state(self._service)

    def loop_problem(self) -> str | None:
        return self._service.loop_problem

    def readiness_problems(self) -> list[str]:
        return current_state.not_ready(self._service)

    def data_problem(self) -> str | None:
        return self._service.live_state.data_problem()

    def counts(self) -> Mapping[tuple[str, str], int]:
        """Since the start, by what is counted and its outcome, such as ("cycles", "failed")."""
        return self._service.journal.counts

    def mode(self) -> Mode:
        return self._service.orders.mode

    def estimate(self) -> Estimate | None:
        return self._service.live_state.estimate

    def latest_plan(self) -> PlanRecord | None:
        return self._service.cycle.latest

    def plan_in_force(self) -> PlanRecord | None:
        """The approved plan while its approval lasts, and otherwise the latest."""
        return self._service.ordered.plan

    def ask_for_reasons(self, plan_id: int, pump: str | None) -> bool:
        """Whether some are being worked out."""
        return self._service.reasons.ask(plan_id, pump)

    def alarm_priorities(self) -> dict[str, Priority]:
        return {name: kind.priority for name, kind in self._service.alarms.kinds.items()}

    def holds(self) -> list[Hold]:
        return list(self._service.orders.holds)

    def isolations(self) -> list[Isolation]:
        return list(self._service.orders.isolations.current.values())

    def tasks(self) -> list[CrewTask]:
        return list(self._service.crews.open.values())

    def alarms(self) -> list[Alarm]:
        return self._service.alarms.current

    def supply(self) -> tuple[Availability, Account]:
        supply = self._service.live_state.supply
        return supply.availability, supply.account

    def timetables(self) -> TimetablesState:
        timetables = self._service.orders.timetables
        return TimetablesState(
            published=timetables.published,
            draft=timetables.draft,
            is_draft_followed=timetables.is_draft_followed,
            changes_with_notice=timetables.preview(at_once=False),
            changes_at_once=timetables.preview(at_once=True),
        )

    def timetable(self, draft: bool = False) -> Edition | None:
        """The one that is followed, or else the draft."""
        timetables = self._service.orders.timetables
        return timetables.draft if draft else timetables.published or timetables.draft

    def publications(self) -> list[Publication]:
        return self._service.orders.timetables.history()

    def quality_stations(self) -> list[str]:
        return [station.node for station in self._service.stations.all]

    def prices(self, start: datetime, duration_s: int) -> Prices:
        tariff = self._service.orders.prices.tariff
        return tariff.prices(self._service.site.network, start, duration_s)

    def tags(self, containing: str, skip: int, limit: int) -> list[TagState]:
        part, every = containing.casefold(), self._service.live_state.telemetry.values
        names = [name for name in every if part in name.casefold()]
        return current_state.tag_states(self._service, names[skip : skip + limit])

    def take_changed_tags(self, most: int) -> dict[str, tuple[float | None, datetime | None]]:
        """The value and time of tags that have had a reading since they were last taken."""
        telemetry = self._service.live_state.telemetry
        names = list(islice(telemetry.changed, most))
        for name in names:
            del telemetry.changed[name]
        return {name: (telemetry.values[name].value, telemetry.values[name].at) for name in names}

    async def demand_forecast(self, hours: int) -> DemandForecast | None:
        """None until there are readings."""
        live_state = self._service.live_state
        if live_state.estimate is None:
            return None
        async with live_state.turn:
            scales, spreads = await asyncio.to_thread(live_state.twin.demands_ahead, hours)
            times, patterns = await asyncio.to_thread(live_state.twin.patterns_ahead, hours)
        return DemandForecast(times, scales * patterns, INTERVAL_SPREADS * spreads * patterns)
