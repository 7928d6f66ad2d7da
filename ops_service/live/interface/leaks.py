"""What is known of leaks and of the districts' losses, and the crews' word on them."""

from __future__ import annotations

from datetime import datetime
from typing import Literal

from ops_service.live.service import Service
from ops_service.planning.value import Value
from ops_service.store.leak_records import LeakRecord
from simulator_twin.network.elements import DAY_S

ENDED_SHOWN = 50
YEAR_S = 365 * DAY_S


class LeakView(LeakRecord):
    lost_m3: float | None
    """Estimated, up to now. None if its size is not known."""
    cost_per_day: float | None
    """While it runs, at `leakage.cost_per_m3`."""


class DistrictView(Value):
    """Flows are medians over the last week, and None without a day that was metered."""

    name: str
    pipes_km: float
    used_lps: float | None
    night_lps: float | None
    loss_lps: float | None
    """Estimated from the night flow. It includes steady night use."""
    found_lps: float
    """Of the leaks that were found and still run."""
    cost_per_year: float | None
    """Of the larger of those two."""


class LeakageView(Value):
    leaks: list[LeakView]
    """Those that run or are shut off, the largest first. Then the latest that have ended. The
    shutdown of each is left out.
    """
    districts: list[DistrictView]
    """The largest loss first."""
    running_lps: float
    cost_per_m3: float | None
    searched_at: datetime | None
    notices: list[str]
    """What limits the search."""


class Leaks:
    def __init__(self, service: Service) -> None:
        self._leakage, self._register = service.leakage, service.leakage.register
        self._repairs, self._clock = service.incidents.steps.repairs, service.clock
        self._price = service.site.keys.leakage.cost_per_m3

    def overview(self) -> LeakageView:
        register, findings = self._register, self._leakage.search.findings
        ended = [leak for leak in register.known.values() if not leak.current]
        leaks = sorted(register.current, key=lambda leak: -(leak.size_lps or 0))
        districts = []
        for each in findings.districts:
            own = (leak for leak in leaks if leak.is_running and leak.district == each.district)
            found_lps = round(sum(leak.size_lps or 0 for leak in own), 1)
            is_known = each.loss_lps is not None or found_lps > 0
            districts.append(
                DistrictView(
                    name=each.district,
                    pipes_km=each.pipes_km,
                    used_lps=each.used_lps,
                    night_lps=each.night_lps,
                    loss_lps=each.loss_lps,
                    found_lps=found_lps,
                    cost_per_year=self._cost(
                        max(each.loss_lps or 0, found_lps) if is_known else None, YEAR_S
                    ),
                )
            )
        return LeakageView(
            leaks=[
                self._view(leak.model_copy(update={"shutdown": None}))
                for leak in leaks + ended[::-1][:ENDED_SHOWN]
            ],
            districts=sorted(districts, key=lambda each: -max(each.loss_lps or 0, each.found_lps)),
            running_lps=register.running_lps,
            cost_per_m3=self._price,
            searched_at=findings.searched_at,
            notices=[*findings.notices],
        )

    def get(self, number: int) -> LeakView:
        return self._view(self._register.get(number))

    def report(self, number: int, pipe: str, is_found: bool, by: str, why: str) -> LeakView:
        return self._view(self._repairs.report(number, pipe, is_found, by, why))

    def will_not_shut(self, number: int, valve: str, by: str, why: str) -> LeakView:
        return self._view(self._repairs.will_not_shut(number, valve, by, why))

    def end(
        self, number: int, ending: Literal["repaired", "dismissed"], by: str, why: str
    ) -> LeakView:
        return self._view(self._register.end(number, ending, by, why))

    def _view(self, leak: LeakRecord) -> LeakView:
        return LeakView(
            **dict(leak),
            lost_m3=round(leak.lost_between_m3(leak.since, self._clock()), 1)
            if leak.size_lps
            else None,
            cost_per_day=self._cost(leak.size_lps if leak.is_running else None, DAY_S),
        )

    def _cost(self, flow_lps: float | None, seconds: int) -> float | None:
        if flow_lps is None or self._price is None:
            return None
        return round(self._price * flow_lps * seconds / 1000, 2)
