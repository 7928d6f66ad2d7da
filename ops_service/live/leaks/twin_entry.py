"""Keeps the twin's mains as the register has them, so that estimates and plans allow for them."""

from __future__ import annotations

import asyncio
import logging
import math
from dataclasses import replace

from ops_service.live.cycle.cycle import Cycle
from ops_service.live.leaks.bursts import Bursts
from ops_service.live.leaks.register import LeakRegister
from ops_service.live.records.journal import SERVICE
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.sensing.state_history import past_state_of
from ops_service.store.leak_records import LeakRecord
from simulator_twin.demand.known_leaks import LeakSpan
from simulator_twin.leaks.pipe_leaks import pipe_leaks
from simulator_twin.learning.learner import TRUSTED_BURSTS_AFTER_HOURS
from simulator_twin.network.model import Mains, PipeLeak

log = logging.getLogger(__name__)

# Chosen by judgement.
SURE_ENOUGH = 0.5
"""A leak that no crew has found enters once its likeliest pipes hold this probability together.
It is shared among them. Until then the twin takes it for demand, spread over its zone.
"""
LEAST_SHARE, MOVED_SHARE = 0.02, 0.15
"""Of a leak's flow: the least that one pipe gets, and how much must move for it to enter anew."""


class TwinEntry:
    def __init__(
        self, live_state: LiveState, cycle: Cycle, register: LeakRegister, bursts: Bursts
    ) -> None:
        self._live_state, self._cycle = live_state, cycle
        self._register, self._bursts = register, bursts
        self._told = self._mains()
        self._tried: object = None
        self.task: asyncio.Task[None] | None = None
        live_state.twin.set_mains(*self._told)

    def tick(self) -> None:
        """What fails is tried again with the next change, or in the next hour."""
        estimate = self._live_state.estimate
        if estimate is None or (self.task and not self.task.done()):
            return
        state = self._register.changes, sorted(self._bursts.ending), estimate.at.hour
        if state != self._tried and self._register.known:
            self._tried, self.task = state, asyncio.create_task(self._enter())

    async def _enter(self) -> None:
        live_state = self._live_state
        for leak in self._register.current:
            try:
                await self._revise(leak)
            except Exception:  # it stays as it was, and the twin takes the rest for demand
                log.warning("leak %d could not enter the twin", leak.id, exc_info=True)
        if (mains := self._mains()) == self._told:
            return
        async with live_state.turn:
            await asyncio.to_thread(live_state.twin.set_mains, *mains)
        is_news, self._told = mains[0] != self._told[0], mains
        if is_news:
            await live_state.refresh()
            self._cycle.request("a leak")

    async def _revise(self, leak: LeakRecord) -> None:
        site, estimate = self._live_state.site, self._live_state.estimate
        wanted, had = self._flows_lps(leak), {each.pipe: each.flow_lps for each in leak.in_twin}
        moved_lps = sum(abs(wanted.get(pipe, 0) - had.get(pipe, 0)) for pipe in wanted | had)
        is_enough = moved_lps > MOVED_SHARE * sum(had.values()) or (leak.pipe and len(had) > 1)
        if estimate is None or not (leak.is_running and is_enough):
            return
        leaks: tuple[PipeLeak, ...] = ()
        if wanted:
            others = tuple(each for each in estimate.mains.leaks if each not in leak.in_twin)
            state = past_state_of(site, replace(estimate, mains=Mains(others, estimate.mains.shut)))
            leaks = await asyncio.to_thread(pipe_leaks, site.model, site.zone, state, wanted)
        text = f"Leak {leak.id} has {'entered' if leaks else 'left'} the twin and the plans"
        self._register.change(leak.id, SERVICE, text * (bool(leaks) != bool(had)), in_twin=leaks)

    def _flows_lps(self, leak: LeakRecord) -> dict[str, float]:
        """By pipe. A burst that no balance shows may be the error of a young model."""
        live_state, size_lps = self._live_state, leak.size_lps
        if not size_lps or leak.zone not in live_state.site.model.zones:
            return {}
        if leak.pipe:
            return {leak.pipe: size_lps} if self._register.is_pipe(leak.pipe) else {}
        is_young = (
            not leak.district and live_state.learner.known.hours_seen < TRUSTED_BURSTS_AFTER_HOURS
        )
        chances = {p: c for p, c in (leak.area.likeliest if leak.area else ()) if c >= LEAST_SHARE}
        chances = {pipe: each for pipe, each in chances.items() if self._register.is_pipe(pipe)}
        if (is_young and live_state.site.keys.twin.learn) or sum(chances.values()) < SURE_ENOUGH:
            return {}
        return {pipe: size_lps * each / sum(chances.values()) for pipe, each in chances.items()}

    def _mains(self) -> tuple[Mains, list[LeakSpan]]:
        zones = list(self._live_state.site.model.zones)
        leaks, shut, spans = list[PipeLeak](), list[str](), []
        for leak in self._register.known.values():
            is_modelled = leak.is_running and leak.id not in self._bursts.ending
            own = leak.in_twin if is_modelled and leak.zone in zones else ()
            leaks += own
            shut += leak.shut_links
            for span in leak.spans() if leak.zone in zones and leak.size_lps else ():
                end_s = span.end.timestamp() if span.end else math.inf
                flow_lps = leak.size_lps if span.end else sum(each.flow_lps for each in own)
                place = zones.index(leak.zone or "")
                spans += (
                    [LeakSpan(place, span.start.timestamp(), end_s, flow_lps)] if flow_lps else []
                )
        return Mains(tuple(leaks), tuple(dict.fromkeys(shut))), spans
