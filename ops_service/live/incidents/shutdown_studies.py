"""Works out the shutdown for each leak that has an open incident, again whenever it may differ."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.incidents.repair_tasks import shutdown_of
from ops_service.live.leaks.register import LeakRegister
from ops_service.live.records.journal import SERVICE
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.what_ifs.shutdown import Shutdown, ShutdownRequest
from ops_service.planning.wording import counted
from ops_service.site.problems.shutdown import shutdown_request
from ops_service.site.problems.valve_list import site_valves
from ops_service.store.leak_records import LeakRecord

log = logging.getLogger(__name__)
Study = Callable[[ShutdownRequest, bool], Awaitable[tuple[datetime, Shutdown]]]
Question = tuple[str, tuple[str, ...], bool]
"""The pipe, the valves that will not shut, and whether a crew has found the leak there."""

AGAIN_AFTER, RETRY_AFTER = timedelta(hours=1), timedelta(minutes=5)
"""A study is renewed after the first, since the tanks move; a failure after the second."""


class ShutdownStudies:
    def __init__(
        self, live_state: LiveState, clock: Clock, leaks: LeakRegister, study: Study
    ) -> None:
        self._live_state, self._clock, self._leaks, self._study = live_state, clock, leaks, study
        self._site, self._began = live_state.site, clock()
        self._asked: dict[int, tuple[Question, datetime]] = {}
        stored = (leak for leak in leaks.current if shutdown_of(leak))
        self._answered = {leak.id: _question(leak) for leak in stored}
        self.on_new_valves: Callable[[LeakRecord], None] = lambda _: None
        self.task: asyncio.Task[None] | None = None

    @property
    def is_running(self) -> bool:
        return self.task is not None and not self.task.done()

    def is_awaited(self, leak: LeakRecord) -> bool:
        """A crew has found it, and the shutdown for that pipe is not known yet."""
        return bool(
            leak.pipe and leak.is_running and self._answered.get(leak.id) != _question(leak)
        )

    def tick(self, leaks: list[LeakRecord]) -> None:
        now = self._clock()
        if self._live_state.estimate is None and abs(now - self._began) < RETRY_AFTER:
            return
        for leak in sorted(leaks, key=lambda each: not self.is_awaited(each)):
            if self.is_running or not leak.is_running or (question := _question(leak)) is None:
                continue
            asked, at = self._asked.get(leak.id, (None, now))
            if asked != question or abs(now - at) >= (
                AGAIN_AFTER if leak.shutdown else RETRY_AFTER
            ):
                self._asked[leak.id] = question, now
                self.task = asyncio.create_task(self._run(leak, question))

    def request(self, pipe: str, stuck: tuple[str, ...]) -> ShutdownRequest:
        """It reads the valve list, so call it off the loop. Raises SiteError or FileError."""
        site = self._site
        listed = site_valves(site)
        return shutdown_request(site, listed, pipe, stuck, 0, site.keys.shutdown.repair_hours)

    async def _run(self, leak: LeakRecord, question: Question) -> None:
        pipe, stuck, is_found = question
        at = found = why = None
        try:
            asked = await asyncio.to_thread(self.request, pipe, stuck)
            asked = replace(asked, stopped_leaks=[each.pipe for each in leak.in_twin])
            at, found = await self._study(asked, is_found)
            found = found.model_copy(update={"plan": None})
        except Exception as error:  # the crews must hear that they are on their own
            log.debug("the shutdown study failed", exc_info=True)
            why = str(error) or type(error).__name__
        leak = self._leaks.get(leak.id)
        if _question(leak) != question or not leak.is_running:
            self._asked.pop(leak.id, None)
            return
        before = leak.shutdown if leak.shutdown and leak.shutdown.pipe == pipe else None
        if found is None and before:  # its valves still hold
            self._answered[leak.id] = question
            return
        is_new = (before and before.valves) != (found and found.valves)
        text = _summary(found) if found else f"The shutdown cannot be worked out: {why}"
        is_news = is_found and (
            is_new
            or why != leak.why_no_shutdown
            or (leak.id in self._answered and self._answered[leak.id] != question)
        )
        fields = {"shutdown": found, "shutdown_at": at, "why_no_shutdown": why}
        leak = self._leaks.change(leak.id, SERVICE, text if is_news else None, **fields)
        self._answered[leak.id] = question
        if is_new and is_found:
            self.on_new_valves(leak)


def _question(leak: LeakRecord) -> Question | None:
    pipe = leak.pipe or (leak.area.pipe if leak.area else None)
    return (pipe, tuple(leak.stuck_valves), bool(leak.pipe)) if pipe else None


def _summary(found: Shutdown) -> str:
    people = f"about {found.cut_off.people:,} people" if found.cut_off.consumers else "nobody"
    valves = counted(len(found.valves), "valve")
    return f"Shutting pipe {found.pipe} off takes {valves}, and cuts off {people}"
