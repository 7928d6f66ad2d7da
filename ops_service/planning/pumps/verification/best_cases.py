"""The operation that serves one limit best, whatever becomes of the others.

Raising the head at one place in a network lowers it at no other, so a tank is highest when all that
feeds it runs flat out and all that draws on it rests. If even that misses a limit, every schedule
does. Links that the file's controls work by levels or pressures are forced too, since a schedule
could lead those controls to act otherwise.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ops_service.planning.plan import Margin
from ops_service.planning.pumps.verification.assessment import Assessment
from ops_service.planning.pumps.verification.verifier import Verifier
from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.graph.feeders import find_reach
from simulator_twin.network.model import Action
from simulator_twin.network.running_positions import reactive_links, running_positions
from simulator_twin.network.toolkit import SolverError

# Both were chosen by judgement.
FELT = 0.02
"""A link has a direct effect if it moves a flow by this many L/s, or a head by this many metres."""
ACCURACY = 1e-5

WANTS_MORE = ("low_level", "end_level", "low_pressure", "low_flow")
WANTS_LESS = ("high_level", "high_pressure", "high_flow", "daily_licence", "yearly_licence")
STATION_LIMITS = ("pumps_running", "power")


@dataclass(frozen=True, eq=False)
class BestCase:
    run: Assessment
    on: list[str]
    off: list[str]
    """The links, scheduled or forced, that bear on the limit, by how they stand."""


class BestCases:
    def __init__(self, verifier: Verifier) -> None:
        self._verifier, problem = verifier, verifier.problem
        self._problem, network = problem, problem.network
        given = {action.target for action in problem.conditions.given}
        taken = {*(pump.id for pump in problem.pumps), *given, *problem.model.bypasses.values()}
        opened = running_positions(network)
        self._forced = {
            name: min(opened[name]) if min(opened[name]) < 0 else max(opened[name])
            for name in reactive_links(network)
            if name not in taken and name in opened
        }
        """By link that is not scheduled: its position when it passes the most water."""
        self._names = [*(pump.id for pump in problem.pumps), *self._forced]
        self._is_thorough = False
        self._runs: dict[bytes, Assessment | None] = {}

    @property
    def runs_made(self) -> int:
        return len(self._runs)

    def helpers(self, shortfall: Margin) -> Flags | None:
        """By row of a schedule: running it helps. None if that cannot be told."""
        signs = self._signs(shortfall)
        return None if signs is None else signs[: len(self._problem.pumps)] > 0

    def of(self, shortfall: Margin, may_run: bool) -> BestCase | None:
        """None if it has no such case, or if that needs a new run and `may_run` is false."""
        if (signs := self._signs(shortfall)) is None:
            return None
        if (run := self._once(is_on := signs > 0, may_run)) is None:
            return None
        names, matters = np.array(self._names, dtype=object), np.abs(signs) == 1
        return BestCase(run, list(names[matters & is_on]), list(names[matters & ~is_on]))

    def with_resting(self, pumps: list[str], may_run: bool) -> Assessment | None:
        """And all else on."""
        return self._once(~np.isin(self._names, pumps), may_run)

    def _once(self, is_on: Flags, may_run: bool) -> Assessment | None:
        if (key := is_on.tobytes()) not in self._runs and may_run:
            self._runs[key] = self._run(is_on)
        return self._runs.get(key)

    def _signs(self, shortfall: Margin) -> Floats | None:
        """By link: above 0 if it should run or be open. It is 1 or -1 if it bears on the limit."""
        problem, network, limit = self._problem, self._problem.network, shortfall.limit
        if limit in STATION_LIMITS:
            station = next(s for s in problem.operating.stations if s.name == shortfall.asset)
            pumps = [network.pumps[column].id for column in station.columns]
            return np.array([-1 if name in pumps else 0.5 for name in self._names])
        if limit not in (*WANTS_MORE, *WANTS_LESS) or self._probes is None:
            return None
        reaches = np.zeros(len(self._names), dtype=bool)
        measure: Callable[[Trace], Floats]
        if limit.endswith(("flow", "licence")):
            source = next(s for s in problem.operating.sources if s.id == shortfall.asset)
            measure = lambda trace: source.flows_lps(trace.field("flows"))  # noqa: E731
            # Whatever takes its water further draws more from it in the end.
            beyond = self._reach_of_source(source.links)
            inlets = network.link_ends[[network.links[name] for name in self._names], 0]
            reaches = beyond[inlets]
        elif (node := network.nodes.get(shortfall.asset)) is None:
            return None
        else:
            reaches = np.array([self.reach[name][node] for name in self._names], dtype=bool)
            if limit.endswith("level"):
                tank = network.tank_nodes.tolist().index(node)
                measure = lambda trace: trace.tank_inflows_lps[:, tank]  # noqa: E731
            else:
                measure = lambda trace: trace.field("heads")[:, node]  # noqa: E731
        values = measure(self._probes)
        effects = values[0] - values[1:]
        signs = np.where(np.abs(effects) > FELT, np.sign(effects), np.where(reaches, 1, -0.5))
        return np.asarray(signs if limit in WANTS_MORE else -signs)

    def _reach_of_source(self, links: tuple[int, ...]) -> Flags:
        names = [self._problem.network.link_ids[link] for link in links]
        found = find_reach(self._problem.model, self._problem.valves, names)
        return np.asarray(np.any(list(found.values()), axis=0))

    @cached_property
    def reach(self) -> dict[str, Flags]:
        """By link and node: it lies downstream."""
        return find_reach(self._problem.model, self._problem.valves, self._names)

    @cached_property
    def _probes(self) -> Trace | None:
        """With the tanks half full: all the links on, and then each one off in turn."""
        problem, network = self._problem, self._problem.network
        engine, trace = Engine(problem.model, problem.conditions, accuracy=ACCURACY), Trace(network)
        links = [network.links[name] for name in self._names]
        positions = [*(problem.fastest * problem.full_positions).tolist(), *self._forced.values()]
        engine.jump(0, [tank.min_level_m + tank.range_m / 2 for tank in network.tanks])
        engine.catch_up()
        for link, position in zip(links, positions, strict=True):
            engine.take_over(link)
            engine.set_position(link, position)
        try:
            engine.solve(trace)
            for link, position in zip(links, positions, strict=True):
                engine.set_position(link, 0.0)
                engine.solve(trace)
                engine.set_position(link, position)
        except SolverError:
            return None
        return trace

    def _run(self, is_on: Flags) -> Assessment | None:
        """None unless it balances."""
        problem, rows = self._problem, len(self._problem.pumps)
        free = np.where(np.isnan(problem.must), is_on[:rows, None], problem.must)
        slowest_or_fastest = np.where(is_on[:rows], problem.fastest, problem.slowest)[:, None]
        speeds = np.where(np.isnan(problem.held), free * slowest_or_fastest, problem.held)
        actions: list[Action] = []
        for (name, position), opens in zip(self._forced.items(), is_on[rows:], strict=True):
            if problem.network.link_kinds[problem.network.links[name]] == "pump":
                actions.append(Action(0, "pump_speed", name, position * opens))
            else:
                actions.append(Action(0, "link_status", name, float(opens)))
                actions += [Action(0, "valve_setting", name, position)] * int(
                    opens and position > 0
                )
        while True:
            with contextlib.suppress(SolverError):
                if not (run := self._verifier.try_out(speeds, actions)).trace.wrong_s:
                    return run
            if self._is_thorough:
                return None
            self._verifier, self._is_thorough = self._verifier.thorough(), True
