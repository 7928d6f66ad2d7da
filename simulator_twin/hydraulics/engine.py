"""Steps a model's hydraulics through time, from any state, under actions."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.action_timetable import Settings, Timetable
from simulator_twin.hydraulics.consumers.demands import Demands
from simulator_twin.hydraulics.consumers.pressure_demand import Consumers, NewtonDemands
from simulator_twin.hydraulics.consumers.supply_state import SupplyState
from simulator_twin.hydraulics.consumers.swarm_demand import SwarmDemands
from simulator_twin.hydraulics.emitters import Emitters
from simulator_twin.hydraulics.epanet_quality import Quality
from simulator_twin.hydraulics.model_edits import (
    ROUNDING_M,
    ZonePatterns,
    apply_model,
    extend_tanks,
    level_bounds,
)
from simulator_twin.hydraulics.own_rules import NEVER_S, OwnRules
from simulator_twin.hydraulics.trace import Detail, Trace
from simulator_twin.network.elements import FULLY_OPEN, HOUR_S
from simulator_twin.network.model import Action, Conditions, Mains, Model
from simulator_twin.network.toolkit import (
    EN,
    FIRST_ERROR_CODE,
    Project,
    SolverError,
    error_text,
    raw,
)

_set_time, _run, _next = raw.EN_settimeparam, raw.EN_runH, raw.EN_nextH
_set_link, _set_node = raw.EN_setlinkvalue, raw.EN_setnodevalue
_HTIME, _HYDSTEP, _SETTING, _TANKLEVEL = EN.HTIME, EN.HYDSTEP, EN.SETTING, EN.TANKLEVEL

DEMAND_SEARCH_ACCURACY = 1e-5
"""EPANET's relative flow error while pressure-driven demands are sought. At a looser one, the
search would chase the solver's noise. Chosen by judgement.
"""
SHUT_LOSS = 1e12
"""EPANET cannot shut a pipe that has a check valve, so it is given this loss coefficient."""
THOROUGH_OPTIONS = {
    EN.TRIALS: 500,
    EN.CHECKFREQ: 10,
    EN.MAXCHECK: 100,
    EN.DAMPLIMIT: 0.01,
    EN.HEADERROR: 0.1,
}


@dataclass
class _Reopening:
    """What a link that is shut off returns to."""

    position: float
    is_ruled: bool


class Engine:
    """One EPANET project, kept open for any number of runs.

    It keeps two clocks. `now_s` counts from the start of the run, and `file_time_s` is the matching
    time in the file's patterns and timers.

    `deep_tanks` and `tall_tanks` extend the tanks past their limits, for searches; see
    `extend_tanks`. `accuracy` tightens the solver where small differences between states matter.
    """

    def __init__(
        self,
        model: Model,
        conditions: Conditions | None = None,
        *,
        deep_tanks: Collection[str] = (),
        tall_tanks: Collection[str] = (),
        accuracy: float | None = None,
    ) -> None:
        self.model, self.network = model, model.network
        p = self.project = Project(model.network.text)
        self._handle, times = p.handle, model.network.times
        apply_model(p, model)
        self.zones = ZonePatterns(p, model) if model.zones else None
        self.step_s = min(model.step_s or times.step_s, times.pattern_step_s, times.report_step_s)
        self._demand_solver: NewtonDemands | SwarmDemands | None = None
        self._demands: Demands | None = None
        self.emitters = Emitters(p, self.network)
        self.supply_state: SupplyState | None = None
        """Who has water. None if the model has no supply zones, isolating valves or hydrants,
        until a main is shut off.
        """
        if model.supply_zones or model.isolators or model.hydrants:
            self._demands = Demands(p, model)
            self.supply_state = SupplyState(self._demands, self.emitters, model, self.step_s)
        if model.demand_model not in (None, "fixed") and (
            model.swarm or model.demand_model != "wagner"
        ):
            self._demands = self._demands or Demands(p, model)
            self._consumers = Consumers(p, model, self._demands)
            self._demand_solver = (SwarmDemands if model.swarm else NewtonDemands)(self._consumers)
            accuracy = DEMAND_SEARCH_ACCURACY
        if accuracy is not None:
            p.setoption(EN.ACCURACY, min(accuracy, p.getoption(EN.ACCURACY)))
        self._accuracy = p.getoption(EN.ACCURACY)
        self.retries = 5
        """Further solves of a state that does not balance; plain EPANET makes none."""
        tanks = self.network.tanks
        bottomless = conditions.bottomless_tanks if conditions else ()
        depths = extend_tanks(p, self.network, deep_tanks, tall_tanks, bottomless)
        self._tanks = [
            (i, depth, *level_bounds(p, i))
            for i, depth in zip((t.node + 1 for t in tanks), depths, strict=True)
        ]
        self.quality = Quality(p, self.network)
        # Steps are ended here, not by EPANET, whose own ends go wrong once time is moved.
        p.settimeparam(EN.DURATION, NEVER_S - 1)
        p.settimeparam(EN.REPORTSTEP, NEVER_S)
        self.rules = OwnRules(p, self.network)
        links = self.network.links
        self._bypasses = {links[pump]: links[pipe] for pump, pipe in model.bypasses.items()}
        self._own_losses: dict[int, float] = {}
        self._throttles: dict[int, float] = {}
        self._settings = Settings()
        self.mains = Mains()
        self._shut_off: dict[int, _Reopening] = {}
        self.solves = 0
        self.max_solves = NEVER_S
        """A run fails once `solves` passes this."""
        self.max_unsolved = NEVER_S
        """A `run` fails once more of its states than this do not balance. Each is slow."""
        p.openH()
        self.conditions, self._caught_up_s = conditions or Conditions(), -1
        given = self.conditions.given
        self._timetable = self._given = Timetable(model, given) if given else None
        self.restart()

    def be_thorough(self) -> None:
        """Solves with slower options than the file's, which balance more networks."""
        for option, value in THOROUGH_OPTIONS.items():
            self.project.setoption(option, value)

    def restart(self) -> None:
        """Returns to time 0. Links that `take_over` took off their rules stay off them."""
        self.set_mains(replace(self.mains, shut=()))
        self._apply_settings(Settings())
        for link in list(self._throttles):
            self._throttle(link, 0.0)
        self.project.initH(EN.INITFLOW)
        self._timetable, self._caught_up_s = self._given, -1
        if self.supply_state is not None:
            self.supply_state.restart(self.conditions.hydrants_lps, self.conditions.owed_m3)
        if self._demand_solver is not None:
            self._demand_solver.restart()
        levels = self.conditions.levels_m
        self.jump(0, [levels.get(tank.id, tank.initial_level_m) for tank in self.network.tanks])
        self.set_positions(self.conditions.positions)
        self.set_mains(self.conditions.mains)

    def set_mains(self, mains: Mains) -> None:
        """In place of the last ones. Pipes that the network lacks are passed over."""
        if mains == self.mains:
            return
        self.mains, links = mains, self.network.links
        shut = {links[name] for name in mains.shut if name in links}
        known = (leak for leak in mains.leaks if leak.pipe in links)
        self.emitters.leak(leak for leak in known if links[leak.pipe] not in shut)
        for link in self._shut_off.keys() - shut:
            self._reopen(link)
        for link in shut - self._shut_off.keys():
            self._shut(link)
        if shut and self.supply_state is None:
            self._demands = self._demands or Demands(self.project, self.model)
            self.supply_state = SupplyState(self._demands, self.emitters, self.model, self.step_s)
        if self.supply_state is not None:
            self.supply_state.shut_off(shut)

    def _shut(self, link: int) -> None:
        (position,) = self.positions([link]).values()
        self._shut_off[link] = _Reopening(position, not self.rules.is_suspended(link))
        self.rules.suspend(link)
        if self.network.link_kinds[link] == "check_valve":
            self._throttle(link, SHUT_LOSS)
        else:
            is_pump = self.network.link_kinds[link] == "pump"
            _set_link(self._handle, link + 1, _SETTING if is_pump else EN.STATUS, 0.0)

    def _reopen(self, link: int) -> None:
        after = self._shut_off.pop(link)
        if after.is_ruled:
            self.rules.resume(link)
        self.set_position(link, after.position)

    def jump(self, time_s: int, levels_m: Sequence[float]) -> None:
        """Sets the run's time and the tanks' levels, without simulating what lies between."""
        self.now_s = time_s
        for (index, depth, low, high), level in zip(self._tanks, levels_m, strict=True):
            is_full = level + depth > high - ROUNDING_M
            _set_node(self._handle, index, _TANKLEVEL, high if is_full else max(level + depth, low))

    def set_position(self, link: int, position: float) -> None:
        """See `FULLY_OPEN` for what a position means. A pump's bypass moves with the pump."""
        kind = self.network.link_kinds[link]
        if link in self._shut_off:
            self._shut_off[link].position = position
            return
        if kind == "pump":  # speed alone: opening a pump would reset its speed
            _set_link(self._handle, link + 1, _SETTING, abs(position))
            if link in self._bypasses:
                self.set_position(self._bypasses[link], 0.0 if position else FULLY_OPEN)
            return
        if kind in ("pipe", "check_valve"):
            self._throttle(link, max(position, 0.0))
        if position > 0 and kind not in ("pipe", "check_valve", "gpv"):
            _set_link(self._handle, link + 1, _SETTING, position)
        else:
            _set_link(self._handle, link + 1, EN.STATUS, float(position != 0))
        if self.supply_state is not None:
            self.supply_state.note_position(link, position)

    def _throttle(self, link: int, loss: float) -> None:
        if loss != self._throttles.get(link, 0.0):
            if link not in self._own_losses:
                self._own_losses[link] = self.project.getlinkvalue(link + 1, EN.MINORLOSS)
            _set_link(self._handle, link + 1, EN.MINORLOSS, self._own_losses[link] + loss)
            self._throttles[link] = loss

    def set_positions(self, positions: Mapping[str, float]) -> None:
        """Sets links by id, except those that the timetable has set."""
        for name, position in positions.items():
            if name not in self._settings.positions:
                self.set_position(self.network.links[name], position)

    def positions(self, links: Sequence[int]) -> dict[str, float]:
        """As last set or solved."""
        trace = Trace(self.network, "positions", rows=1)
        trace.record(self._handle, self.now_s)
        throttled = (link for link in links if self._throttles.get(link))
        names = self.network.link_ids
        return trace.named_positions(links, 0) | {names[k]: self._throttles[k] for k in throttled}

    def interlocked(self, link: int) -> tuple[int, ...]:
        """The link, with its bypass if it has one."""
        return (link, self._bypasses[link]) if link in self._bypasses else (link,)

    def follow_timers(self, links: Iterable[int]) -> None:
        """Puts links where the file's timers would have left them by now."""
        self.catch_up()
        for link in links:
            position = self.rules.position_by_clock(link, self.file_time_s)
            if position is not None:
                self.set_position(link, position)

    def begin_at(self, file_time_s: int, demand_scales: Floats) -> None:
        """Makes now time 0, at this file time and with these demands. Levels and links stay."""
        self.now_s, self._caught_up_s = 0, -1
        self.conditions = Conditions(
            file_times_s=(file_time_s,), demand_scales=demand_scales[None, :]
        )

    def take_over(self, link: int) -> None:
        """Takes a link and its bypass off the file's controls and rules, until `hand_back`."""
        for each in self.interlocked(link):
            self.rules.suspend(each)
            if each in self._shut_off:
                self._shut_off[each].is_ruled = False

    def hand_back(self, link: int) -> None:
        for each in self.interlocked(link):
            if each in self._shut_off:
                self._shut_off[each].is_ruled = True
            else:
                self.rules.resume(each)

    def _apply_settings(self, settings: Settings) -> None:
        """Applies a timetable's settings.

        A link that the last settings named and these do not returns to its first position and to
        the file's rules.
        """
        network, before, self._settings = self.network, self._settings, settings
        for name in before.positions.keys() - settings.positions.keys():
            link = network.links[name]
            self.hand_back(link)
            first = float(network.initial_positions[link])
            self.set_position(link, self.conditions.positions.get(name, first))
        for name, position in settings.positions.items():
            if before.positions.get(name) != position:
                self.take_over(network.links[name])
                self.set_position(network.links[name], position)
        if self.supply_state is not None:
            self.supply_state.set_hydrants(
                {**self.conditions.hydrants_lps, **settings.hydrants_lps}
            )
            if settings.zones_off != before.zones_off:
                self.supply_state.switch_off(settings.zones_off)

    def follow(self, actions: Sequence[Action]) -> None:
        """From now on these actions are carried out at their times, beside the given ones."""
        given = self.conditions.given
        is_known = not actions and (self._given is not None or not given)
        self._timetable = self._given if is_known else Timetable(self.model, [*given, *actions])
        self._caught_up_s = -1

    def solve(self, trace: Trace) -> None:
        """Computes and records the state now, without moving on."""
        if self._caught_up_s != self.now_s:
            self.catch_up()
        _set_time(self._handle, _HTIME, self.file_time_s)
        for demands_changed in self.supply_state.trials() if self.supply_state else (False,):
            if self._demand_solver is None:
                if demands_changed and self._demands is not None:
                    self._demands.apply()
                settled, code = True, self._balance()
            else:
                settled, code = self._demand_solver.solve(self._balance), self._consumers.code
        if code >= FIRST_ERROR_CODE:
            raise SolverError(f"{error_text(code)}, {self.now_s} s into the run")
        if self._gave_up or not settled:
            trace.unbalanced_s.append(self.now_s)
            if not settled or self._is_unbalanced():
                trace.unsolved_s.append(self.now_s)
        if self.quality.is_running:
            self.quality.solve(self.file_time_s)
        trace.record(self._handle, self.now_s)
        self.emitters.correct(trace)
        if trace.holds("states"):
            trace.head_errors_m.append(self.project.getstatistic(EN.MAXHEADERROR))
        self.solves += 1
        if self.supply_state is not None:
            self.supply_state.mark(trace)
        if self._demand_solver is not None and trace.holds("wanted"):
            trace.correct_wanted(self._consumers.demands.wanted_lps())

    def advance(self, until_s: int, trace: Trace, max_unsolved: int = NEVER_S) -> None:
        """Records each state from now up to, but not at, a time."""
        while self.now_s < until_s:
            self.solve(trace)
            if self.solves > self.max_solves:
                raise SolverError(self._explain_stall())
            if self._gave_up and len(trace.unsolved_s) > max_unsolved:
                raise SolverError(f"the network does not balance, {self.now_s} s into the run")
            _set_time(self._handle, _HYDSTEP, min(self._longest_step_s, until_s - self.now_s))
            step_s = _next(self._handle)[1]
            self.now_s += step_s
            if self.supply_state is not None and self.model.household_hours:
                self.supply_state.pass_time(step_s)
            if self.quality.is_running:
                self.quality.step()

    def levels_m(self) -> list[float]:
        get, handle = raw.EN_getnodevalue, self._handle
        return [get(handle, index, EN.PRESSURE)[1] - depth for index, depth, _, _ in self._tanks]

    def run(self, actions: Iterable[Action], duration_s: int, *details: Detail) -> Trace:
        """A whole run from time 0, the state at its end included. Quality is water age."""
        self.restart()
        trace = Trace(self.network, *details, rows=duration_s // self.step_s + 32)
        if "quality" in details:
            self.quality.start_age()
        ordered = sorted(actions, key=lambda a: a.at_s)
        self.follow([action for action in ordered if action.kind != "pump_speed"])
        try:
            for action in ordered:
                if action.kind == "pump_speed":  # there are many, and they need no timetable
                    self.advance(min(action.at_s, duration_s), trace, self.max_unsolved)
                    link = self.network.links[action.target]
                    self.take_over(link)
                    self.set_position(link, action.value)
            self.advance(duration_s, trace, self.max_unsolved)
            self.solve(trace)
        finally:
            self.quality.is_running = False
        return trace

    def _balance(self) -> int:
        """Goes on iterating where EPANET gives up, as it may when many pumps start at once."""
        code: int = _run(self._handle)[0]
        self._gave_up = bool(code) and self._is_unbalanced()
        for _ in range(self.retries if self._gave_up else 0):
            code = _run(self._handle)[0]
            if not self._is_unbalanced():
                break
        return code

    def _is_unbalanced(self) -> bool:
        return bool(self.project.getstatistic(EN.RELATIVEERROR) > self._accuracy)

    def _follow_timetable(self, timetable: Timetable) -> int:
        """Applies its settings for now, and returns the seconds until they change."""
        place = timetable.place(self.now_s)
        if timetable.settings[place] is not self._settings:
            self._apply_settings(timetable.settings[place])
        later = timetable.times_s[place + 1 : place + 2]
        return later[0] - self.now_s if later else NEVER_S

    def catch_up(self) -> None:
        """Brings the file's time, the demands and the timetable to now, and sizes the next step."""
        now, times, conditions = self.now_s, self.network.times, self.conditions
        at, longest = now, self.step_s
        if conditions.file_times_s:
            hour = min(now // HOUR_S, len(conditions.file_times_s) - 1)
            at = (conditions.file_times_s[hour] + now - hour * HOUR_S) % times.cycle_s
            longest = min(longest, times.cycle_s - at)
        if self.zones is not None and (scales := conditions.demand_scales) is not None:
            period, into = divmod(now + conditions.demand_offset_s, conditions.demand_step_s)
            self.zones.scale(at, scales[min(period, len(scales) - 1)])
            if period < len(scales) - 1:
                longest = min(longest, conditions.demand_step_s - into)
        if self._timetable is not None:
            longest = min(longest, self._follow_timetable(self._timetable))
        self._caught_up_s, self.file_time_s = now, at
        self._longest_step_s = min(
            longest,
            times.pattern_step_s - (at + times.pattern_start_s) % times.pattern_step_s,
            times.report_step_s - at % times.report_step_s,
        )

    def _explain_stall(self) -> str:
        edges = [
            (min(level - tank.min_level_m, tank.max_level_m - level), tank.id)
            for tank, level in zip(self.network.tanks, self.levels_m(), strict=True)
        ]
        where = f"; tank {min(edges)[1]} is nearest to full or empty" if edges else ""
        return f"the simulation is stuck in tiny steps {self.now_s} s into the run{where}"
