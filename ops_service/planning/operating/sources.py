"""Sources and treatment works: their price, their licences, and the flows that they can give."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ops_service.planning.margins import clock
from ops_service.planning.operating.states import Gauge, literal
from ops_service.planning.operating.totals import Total
from ops_service.planning.plan import Margin
from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import HOUR_S

# These were chosen by judgement.
STOPPED_LPS = 0.05
"""A source that gives less has stopped."""
LEAST_BACKFLOW_M3 = 5.0
LEAST_CHANGE_LPS = 0.5
"""A smaller step is no change of flow, however small the flow is."""


@dataclass(frozen=True)
class SourcePast:
    """A source's account when a plan begins."""

    today_m3: float = 0.0
    changes_today: int = 0
    year_m3: float = 0.0
    """Drawn in this licence year before today."""
    days_left: int = 365
    """In this licence year, today included."""
    last_hour: tuple[tuple[int, float], ...] = ()
    """Each flow of the past hour, with the time, 0 or less, until which it held."""


@dataclass(frozen=True)
class Source:
    id: str
    links: tuple[int, ...]
    signs: tuple[int, ...]
    """By link: 1 if a positive flow leaves the source, else -1."""
    cost_per_m3: float = 0.0
    daily_m3: float = math.inf
    yearly_m3: float = math.inf
    min_flow_lps: float = 0.0
    max_flow_lps: float = math.inf
    may_stop: bool = False
    max_change_lps_per_hour: float = math.inf
    max_changes: int | None = None
    change_share: float = 0.1
    past: SourcePast = SourcePast()

    def flows_lps(self, link_flows_lps: Floats) -> Floats:
        """By state. Water that runs back to it is not credited."""
        return np.asarray(np.maximum(link_flows_lps[:, self.links] @ self.signs, 0))

    def backflow_notice(self, trace: Trace) -> str | None:
        """If one of its links carries more water to it than from it."""
        volumes_m3 = trace.steps_s @ trace.field("flows")[:, self.links] * self.signs / 1000
        if volumes_m3.min(initial=0) > -LEAST_BACKFLOW_M3:
            return None
        link = trace.network.link_ids[self.links[volumes_m3.argmin()]]
        return (
            f"link {link} carries {-volumes_m3.min():,.0f} m3 towards source {self.id}, which does "
            "not count as drawn; if it is an outlet, swap its two nodes in the network file"
        )

    @property
    def _name(self) -> str:
        return f"source {literal(self.id)}"

    def flow_gauges(self, trace: Trace) -> Iterator[Gauge]:
        """Water that is lost over the top of a full tank does not count towards a least flow."""
        flows_lps = self.flows_lps(trace.field("flows"))
        says = self._name + " gives {value:.1f} L/s, against a "
        if self.min_flow_lps:
            is_free = self.may_stop & (flows_lps < STOPPED_LPS)
            least = np.where(is_free, -np.inf, self.min_flow_lps)
            kept_lps = np.maximum(flows_lps - trace.spills_lps.sum(axis=1), 0)
            yield Gauge(
                "low_flow", self.id, kept_lps, least, "L/s", says + "least of {bound:g} L/s,", True
            )
        if math.isfinite(self.max_flow_lps):
            most = np.full(len(flows_lps), self.max_flow_lps)
            yield Gauge(
                "high_flow", self.id, flows_lps, most, "L/s", says + "most of {bound:g} L/s,"
            )

    def ramp_gauges(self, times_s: Ints, flows_lps: Floats, cyclic: bool) -> Iterator[Gauge]:
        """How far each flow is from any that held in the hour before it."""
        if not math.isfinite(self.max_change_lps_per_hour):
            return
        earlier = np.array(self.past.last_hour).reshape(-1, 2).T
        if cyclic:
            earlier = np.array([times_s[1:] - times_s[-1], flows_lps[:-1]])
        untils_s = np.concatenate([earlier[0], times_s[1:]])
        held_lps = np.concatenate([earlier[1], flows_lps])
        own = len(earlier[0]) + np.arange(len(times_s))
        firsts = np.searchsorted(untils_s, times_s - HOUR_S, side="right")
        windows = np.column_stack([firsts, own + 1]).ravel()
        highest, lowest = (
            each.reduceat(np.append(held_lps, 0), windows)[::2] for each in (np.maximum, np.minimum)
        )
        yield Gauge(
            "flow_ramp",
            self.id,
            np.maximum(highest - flows_lps, flows_lps - lowest),
            np.full(len(flows_lps), self.max_change_lps_per_hour),
            "L/s",
            self._name + " changes by {value:.1f} L/s in an hour, against a most of {bound:g} L/s,",
        )

    def is_change(self, before_lps: Floats, after_lps: Floats) -> Flags:
        least = np.maximum(self.change_share * np.maximum(before_lps, after_lps), LEAST_CHANGE_LPS)
        return np.asarray(np.abs(after_lps - before_lps) > least)

    def changes_left(self, days: int) -> Ints:
        """By calendar day of a plan."""
        assert self.max_changes is not None
        left = np.full(days, self.max_changes)
        left[0] -= self.past.changes_today
        return left

    def changes_margin(
        self, times_s: Ints, flows_lps: Floats, midnights_s: Sequence[int] | None
    ) -> Margin | None:
        """On the day with the fewest changes to spare. Without midnights, the day repeats."""
        if self.max_changes is None:
            return None
        flows, last_hour = flows_lps[:-1], self.past.last_hour
        first = flows[-1] if midnights_s is None else last_hour[-1][1] if last_hour else flows[0]
        at_s = times_s[:-1][self.is_change(np.append(first, flows[:-1]), flows)]
        days = np.searchsorted(midnights_s or (), at_s, side="right")
        count = len(midnights_s or ()) + 1
        spare = self.changes_left(count) - np.bincount(days, minlength=count)
        day = int(spare.argmin())
        last_s = int(at_s[days == day].max(initial=0))
        return Margin(
            asset=self.id,
            limit="flow_changes",
            at_s=last_s,
            amount=int(spare[day]),
            unit="changes",
            text=f"source {self.id} makes {self.max_changes - spare[day]} of its "
            f"{self.max_changes} changes of flow a day, the last at {clock(last_s)}",
        )

    def licences(self, column: int, days_s: Sequence[tuple[int, int]]) -> Iterator[Total]:
        """`days_s` has the start and end of each calendar day, as far as it is in the plan.

        What is left of a yearly licence is also shared evenly among the days that are left.
        """
        past, drawn = self.past, self._name + " has given {volume:,.0f} m3 of "
        left_m3 = max(self.yearly_m3 - past.year_m3, 0)
        for day, span in enumerate(days_s):
            before_m3 = past.today_m3 * (day == 0)
            if math.isfinite(self.daily_m3):
                says = drawn + "its daily licence of {bound:,.0f} m3"
                yield Total("daily_licence", self.id, column, *span, self.daily_m3, before_m3, says)
            pace_m3 = left_m3 / past.days_left if day < past.days_left else self.yearly_m3 / 365
            if pace_m3 < self.daily_m3:
                says = drawn + "the day's {bound:,.0f} m3 share of its yearly licence"
                yield Total("licence_pace", self.id, column, *span, pace_m3, before_m3, says)
        if math.isfinite(self.yearly_m3):
            until_s = days_s[: past.days_left][-1][1]
            before_m3 = past.year_m3 + past.today_m3
            says = drawn + "its yearly licence of {bound:,.0f} m3"
            yield Total(
                "yearly_licence", self.id, column, 0, until_s, self.yearly_m3, before_m3, says
            )
