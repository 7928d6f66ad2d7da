"""All of a plan's operating limits together, and how a simulated run stands against them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ops_service.planning.operating.sources import Source
from ops_service.planning.operating.states import Gauge, literal
from ops_service.planning.operating.stations import Station
from ops_service.planning.operating.totals import Total, Turnover, tank_outflows_lps
from ops_service.planning.plan import Margin
from simulator_twin.arrays import Floats, Ints
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import DAY_S, HOUR_S, Network


@dataclass(frozen=True, eq=False)
class OperatingLimits:
    sources: tuple[Source, ...] = ()
    stations: tuple[Station, ...] = ()
    turnovers: tuple[Turnover, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.sources or self.stations or self.turnovers)

    @cached_property
    def costs_per_m3(self) -> Floats:
        """By column of `flows_lps`."""
        return np.array([each.cost_per_m3 for each in self.sources] + [0.0] * len(self.turnovers))

    @cached_property
    def window_edges_s(self) -> list[int]:
        windows = (window for station in self.stations for window in station.windows)
        return sorted({at_s for each in windows for at_s in (each.from_s, each.until_s)})

    @cached_property
    def limits_changes(self) -> bool:
        """Whether what may be done at one moment depends on the flows before it."""
        return any(
            each.max_changes is not None or math.isfinite(each.max_change_lps_per_hour)
            for each in self.sources
        )

    def prices_alone(self) -> OperatingLimits:
        """For a plan that leaves the pumps to their own rules, and so cannot answer for limits."""
        return OperatingLimits(
            tuple(Source(s.id, s.links, s.signs, s.cost_per_m3) for s in self.sources)
        )

    def on_grid(self, edges_s: Ints) -> OperatingLimits:
        """With each window widened to whole slots, as a schedule changes only between them."""
        return replace(self, stations=tuple(each.on_grid(edges_s) for each in self.stations))

    def flows_lps(self, network: Network, link_flows_lps: Floats) -> Floats:
        """By state: the flow of each source, and then that out of each tank with a turnover."""
        columns = [source.flows_lps(link_flows_lps) for source in self.sources]
        if self.turnovers:
            tanks = [each.tank for each in self.turnovers]
            columns += list(tank_outflows_lps(network, link_flows_lps, tanks).T)
        return np.array(columns).reshape(len(columns), len(link_flows_lps)).T

    def flows_in(self, trace: Trace) -> Floats:
        return self.flows_lps(trace.network, trace.field("flows"))

    def water_costs(self, trace: Trace) -> Floats:
        """By source."""
        costs = trace.steps_s @ self.flows_in(trace) / 1000 * self.costs_per_m3
        return np.asarray(costs[: len(self.sources)])

    def totals(
        self, network: Network, horizon_s: int, midnights_s: tuple[int, ...] | None
    ) -> list[Total]:
        days_s = list(pairwise([0, *(midnights_s or ()), horizon_s]))
        found = [t for k, source in enumerate(self.sources) for t in source.licences(k, days_s)]
        for k, each in enumerate(self.turnovers, len(self.sources)):
            name = network.tanks[each.tank].id
            says = f"tank {literal(name)} has turned over "
            says += "{volume:,.0f} m3, against a least of {bound:,.0f} m3 a day,"
            found += [
                Total("turnover", name, k, *span, each.least_m3, each.today_m3 * (day == 0), says)
                for day, span in enumerate(days_s)
                if day == 0 or span[1] - span[0] >= DAY_S - HOUR_S  # else the plan ends before it
            ]
        return found

    def state_gauges(self, trace: Trace, untils_s: Ints) -> Iterator[Gauge]:
        """The limits that each state keeps or breaks by itself. It holds until `untils_s`."""
        for source in self.sources:
            yield from source.flow_gauges(trace)
        for station in self.stations:
            yield from station.gauges(trace, untils_s)

    def ramp_gauges(self, trace: Trace, cyclic: bool) -> Iterator[Gauge]:
        for source in self.sources:
            flows_lps = source.flows_lps(trace.field("flows"))
            yield from source.ramp_gauges(trace.times_s, flows_lps, cyclic)

    def changes_margins(self, trace: Trace, midnights_s: tuple[int, ...] | None) -> list[Margin]:
        found = (
            source.changes_margin(
                trace.times_s, source.flows_lps(trace.field("flows")), midnights_s
            )
            for source in self.sources
        )
        return [each for each in found if each]

    def margins(
        self, trace: Trace, midnights_s: tuple[int, ...] | None
    ) -> list[tuple[Margin, bool]]:
        """Each with whether it binds. Of a limit that applies day by day, the tightest day's."""
        times_s, flows_lps = trace.times_s, self.flows_in(trace)
        stations = {station.name: station for station in self.stations}
        found = [
            gauge.margin(
                trace,
                stations[gauge.asset].leaves_no_room(trace, gauge)
                if gauge.limit == "power"
                else None,
            )
            for gauge in (
                *self.state_gauges(trace, times_s + trace.steps_s),
                *self.ramp_gauges(trace, midnights_s is None),
            )
        ]
        found += [(each, each.amount <= 1) for each in self.changes_margins(trace, midnights_s)]
        totals = self.totals(trace.network, int(times_s[-1]), midnights_s)
        by_day = sorted((t.margin(times_s, flows_lps) for t in totals), key=lambda m: -m[0].amount)
        found += {(each[0].limit, each[0].asset): each for each in by_day}.values()
        return [each for each in found if each]
