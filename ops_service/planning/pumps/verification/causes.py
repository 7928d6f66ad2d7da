"""Tells the limits that no operation could meet from those that one plan misses."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from ops_service.planning.limits import MIN_PUMP_FLOW_LPS, TANK_EDGE_M
from ops_service.planning.margins import OTHER_CONSUMERS, PRESSURE_SLACK_M, pressure_rooms
from ops_service.planning.plan import Limit, Margin
from ops_service.planning.pumps.verification.assessment import Assessment
from ops_service.planning.pumps.verification.best_cases import BestCase, BestCases
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.ranks import RANK_OF
from ops_service.planning.wording import some

LICENCES: tuple[Limit, ...] = ("daily_licence", "yearly_licence")
WAIVERS: dict[Limit, str] = {
    "low_level": "tanks.{}.may_empty",
    "high_level": "pumps.tanks_may_fill",
    "end_level": "tanks.{}.end_level_m",
    "low_pressure": "limits.node_min_pressure_m.{}",
    "high_pressure": "limits.max_pressure_m",
    "daily_licence": "sources.{}.daily_licence_m3",
    "yearly_licence": "sources.{}.yearly_licence_m3",
    "low_flow": "sources.{}.min_flow_lps",
    "high_flow": "sources.{}.max_flow_lps",
    "pumps_running": "stations.{}.max_running",
    "power": "stations.{}.max_power_kw",
    "pump_flow": "pumps.each.{}.own_rules",
    "starts": "pumps.each.{}.holds",
    "run_or_rest": "pumps.each.{}.holds",
}


class Causes:
    def __init__(self, verifier: Verifier) -> None:
        self._problem, self.best_cases = verifier.problem, BestCases(verifier)
        self._may_run: Callable[[int], bool] = bool

    def explain(
        self,
        run: Assessment,
        shortfalls: Sequence[Margin],
        others: Sequence[Assessment],
        may_run: Callable[[int], bool],
    ) -> list[Margin]:
        """Those of a run's shortfalls that are unavoidable. `others` are runs of other schedules.

        `may_run` is asked before each further simulation, with the number made so far.
        """
        found, self._may_run = [], may_run
        for shortfall in sorted(shortfalls, key=lambda each: RANK_OF[each.limit]):
            if shortfall.asset == OTHER_CONSUMERS:
                cause = self._of_other_consumers(run, shortfall, others)
            elif shortfall.limit == "pump_flow":
                cause = self._of_closed_zone(run, shortfall)
            elif all(_misses(other, shortfall) for other in others):
                cause = self._of_best_case(shortfall) or self._of_licences(run, shortfall)
            else:
                cause = self._of_licences(run, shortfall)
            if cause:
                update = {"unavoidable": True, "cause": cause, "waiver": self._waiver(shortfall)}
                found.append(shortfall.model_copy(update=update))
        return found

    def _case(self, shortfall: Margin) -> BestCase | None:
        return self.best_cases.of(shortfall, self._may_run(self.best_cases.runs_made))

    def _of_best_case(self, shortfall: Margin) -> str | None:
        if shortfall.limit in ("starts", "run_or_rest"):
            return self._of_holds(shortfall)
        case = self._case(shortfall)
        if case is None or not _misses(case.run, shortfall):
            return None
        if shortfall.limit == "low_flow" and not self._starts_too_low(case.run, shortfall.asset):
            return None
        return self._in_words(case)

    def _starts_too_low(self, run: Assessment, name: str) -> bool:
        """Later states prove nothing: running flat out fills the tanks, which lowers the flow."""
        source = next(each for each in self._problem.operating.sources if each.id == name)
        first_lps = source.flows_lps(run.trace.field("flows"))[0]
        return not source.may_stop and bool(first_lps < source.min_flow_lps)

    def _of_other_consumers(
        self, run: Assessment, shortfall: Margin, others: Sequence[Assessment]
    ) -> str | None:
        network, short = self._problem.network, run.short_consumers[shortfall.limit]
        if any((short & ~other.short_consumers[shortfall.limit]).any() for other in others):
            return None
        for consumer in np.flatnonzero(short):
            asset = network.node_ids[network.consumers[consumer]]
            case = self._case(shortfall.model_copy(update={"asset": asset}))
            if case is None or not case.run.short_consumers[shortfall.limit][consumer]:
                return None
        return "each of them misses it even when everything is run for its sake alone"

    def _of_closed_zone(self, run: Assessment, shortfall: Margin) -> str | None:
        """Where pumps alone hold up a zone's pressure, one has no flow while nobody draws."""
        problem, network, trace = self._problem, self._problem.network, run.trace
        zone = self.best_cases.reach[shortfall.asset]
        if (np.array(network.node_kinds)[zone] != "junction").any():
            return None
        inlets, outlets = network.link_ends[network.pump_links].T
        feeders = np.flatnonzero(zone[outlets] & ~zone[inlets])
        flowing = trace.pump_flows_lps[:-1, feeders] > MIN_PUMP_FLOW_LPS / 2
        is_drawn = flowing.any(axis=1)
        stalled = (trace.positions(network.pump_links[feeders])[:-1] > 0) & ~flowing
        if (stalled.sum(axis=1) > ~is_drawn).any():  # one would have been enough
            return None
        names = [network.pumps[k].id for k in feeders]
        rested = self.best_cases.with_resting(names, self._may_run(self.best_cases.runs_made))
        if rested is None:
            return None
        rows = [rested.trace.row_at(at_s) for at_s in trace.times_s[:-1][~is_drawn]]
        rooms = pressure_rooms(rested.trace, problem.limits)["low_pressure"][rows]
        short = np.flatnonzero((rooms < -PRESSURE_SLACK_M).any(axis=0) & zone[network.consumers])
        if not len(short):
            return None
        consumer = network.node_ids[network.consumers[short[0]]]
        return (
            f"consumer {consumer} has no tank, so pump {' or '.join(names)} must hold its pressure "
            "even while nobody there draws"
        )

    def _of_holds(self, shortfall: Margin) -> str | None:
        row = [pump.id for pump in self._problem.pumps].index(shortfall.asset)
        return "its holds leave no other way" if self._problem.pumps[row].holds else None

    def _of_licences(self, run: Assessment, shortfall: Margin) -> str | None:
        """By the balance of volumes, where every reservoir is a source with a limit."""
        problem, network, limits = self._problem, self._problem.network, self._problem.limits
        if shortfall.limit not in (*LICENCES, "end_level"):
            return None
        kinds = np.array(network.node_kinds)[network.link_ends]
        outlets = set(np.flatnonzero((kinds == "reservoir").any(axis=1)).tolist())
        sources = [k for k, s in enumerate(problem.operating.sources) if outlets & set(s.links)]
        if outlets - {link for k in sources for link in problem.operating.sources[k].links}:
            return None
        if shortfall.limit == "end_level":  # the licences outrank it
            most_m3 = sum(self._most_m3(k, LICENCES) for k in sources)
        elif [problem.operating.sources[k].id for k in sources] == [shortfall.asset]:
            most_m3 = self._most_m3(sources[0], (shortfall.limit,))
        else:  # another source could pass its licence instead
            return None
        bottoms_m = np.array([tank.min_level_m for tank in network.tanks])
        levels_m = np.where(limits.may_empty, bottoms_m, limits.low_levels_m)
        aim = "keep the tanks from their low levels"
        if shortfall.limit == "end_level":
            k = [tank.id for tank in network.tanks].index(shortfall.asset)
            levels_m[k] = max(levels_m[k], problem.end_levels_m[k] - problem.end_tolerance_m)
            aim = "bring this tank to its end level"
        used_lps = run.trace.field("delivered")[:, network.junctions].sum(axis=1)
        needed_m3 = float(run.trace.steps_s @ used_lps) / 1000 + network.stored_m3(levels_m)
        needed_m3 -= network.stored_m3(run.trace.levels_m[0])
        if not outlets or needed_m3 <= most_m3:
            return None
        return (
            f"the sources may give {most_m3:,.0f} m3, and it takes {needed_m3:,.0f} m3 to supply "
            f"the consumers and {aim}"
        )

    def _most_m3(self, column: int, licences: Collection[Limit]) -> float:
        problem = self._problem
        rooms: dict[str, float] = {}
        for total in problem.totals:
            is_whole = total.limit == "daily_licence" or total.until_s == problem.horizon_s
            if total.column == column and total.limit in licences and is_whole:
                rooms[total.limit] = rooms.get(total.limit, 0) + max(total.room_m3(0), 0)
        by_flow_m3 = problem.operating.sources[column].max_flow_lps * problem.horizon_s / 1000
        return min([*rooms.values(), by_flow_m3 if licences == LICENCES else math.inf])

    def _in_words(self, case: BestCase) -> str:
        rows = zip(self._problem.pumps, np.isfinite(self._problem.held), strict=True)
        held = {pump.id: row.all() for pump, row in rows if row.any()}
        on, off = ([name for name in each if not held.get(name)] for each in (case.on, case.off))
        parts = [*self._listed(on, "running", "open"), *self._listed(off, "at rest", "shut")]
        said = "nothing that the plan may work bears on it"
        if parts:
            when = "whenever the holds allow" if held.keys() & {*on, *off} else "throughout"
            said = f"it is missed even with {' and '.join(parts)} {when}"
        if kept := [name for name in (*case.on, *case.off) if name in held]:
            said += f"; held or out of service: {some(kept)}"
        return said

    def _listed(self, names: list[str], for_pumps: str, for_valves: str) -> Iterator[str]:
        network = self._problem.network
        pumps = [name for name in names if network.link_kinds[network.links[name]] == "pump"]
        valves = [name for name in names if name not in pumps]
        for kind, listed, state in (("pump", pumps, for_pumps), ("valve", valves, for_valves)):
            if listed:
                yield f"{kind}{'s' * (len(listed) > 1)} {some(listed)} {state}"

    def _waiver(self, shortfall: Margin) -> str:
        network, limits, asset = self._problem.network, self._problem.limits, shortfall.asset
        key = WAIVERS[shortfall.limit]
        if asset == OTHER_CONSUMERS:
            return key.removesuffix(".{}")
        if shortfall.limit in ("low_level", "high_level") and shortfall.unit == "m":
            k = [tank.id for tank in network.tanks].index(asset)
            reserve_m = np.broadcast_to(limits.site_reserves_m, len(network.tanks))[k]
            lowest_m = limits.low_levels_m[k] + shortfall.amount
            if shortfall.limit == "high_level":
                key = "tanks.{}.max_level_m"
            elif lowest_m > network.tanks[k].min_level_m + TANK_EDGE_M:
                key = "tanks.{}." + (
                    "reserve_m" if reserve_m > -shortfall.amount else "min_level_m"
                )
        is_bare = re.fullmatch(r"[A-Za-z0-9_-]+", asset)
        return key.format(asset if is_bare else json.dumps(asset, ensure_ascii=False))


def _misses(run: Assessment, shortfall: Margin) -> bool:
    network = run.problem.network
    if shortfall.limit in ("low_pressure", "high_pressure"):
        consumer = np.searchsorted(network.consumers, network.nodes[shortfall.asset])
        return bool(run.short_consumers[shortfall.limit][consumer])
    return any((m.asset, m.limit) == (shortfall.asset, shortfall.limit) for m in run.shortfalls)
