"""Enters each burst that the watches see in the register, locates it, and notices its end."""

from __future__ import annotations

import asyncio
import logging
from datetime import datetime, timedelta
from typing import Any

from ops_service.live.clock import Clock
from ops_service.live.leaks.metered_bursts import MeteredBursts
from ops_service.live.leaks.register import LeakRegister
from ops_service.live.leaks.sample_log import SampleLog
from ops_service.live.records.journal import SERVICE
from ops_service.live.sensing.live_state import LiveState
from ops_service.store.leak_records import Ending, LeakRecord
from ops_service.store.store import Store
from simulator_twin.demand.bursts import FORGOTTEN_AFTER, REPAIRED_AFTER_HOURS, SAME_WITHIN, Burst
from simulator_twin.leaks.pressures import burst_location
from simulator_twin.leaks.pressures.burst_location import BurstPlace, NotLocated, locate_burst
from simulator_twin.network.elements import HOUR_S

log = logging.getLogger(__name__)
HOUR = timedelta(hours=1)

# Chosen by judgement.
REPORTED_WITHIN = timedelta(days=1)
"""A burst is the leak that a person has reported in its zone so soon before or after."""
DATED_WITHIN = timedelta(hours=2)
"""But a leak that was seen on a pipe longer than this before the burst began is another."""
OUTLASTS_FOR = timedelta(hours=4)
"""A burst that shows for so long after a repair and the reopening was not mended by it."""
LATE_SIGN_FACTOR = 2.0
"""A burst of up to so many times the size of a recent leak in its zone is taken to be that."""
LONGEST_DRAW = timedelta(days=1)
"""One that stops by itself so soon, and that no crew has found, may have been a fire."""


class Bursts:
    def __init__(
        self,
        clock: Clock,
        store: Store,
        live_state: LiveState,
        register: LeakRegister,
        samples: SampleLog,
        metered: MeteredBursts,
    ) -> None:
        self._clock, self._store, self._live_state = clock, store, live_state
        self._register, self._samples, self._metered = register, samples, metered
        self._seen: tuple[list[Burst], list[Burst]] | None = None
        """Those that stand, and those of them that are ending, as of the last estimate."""
        self.ending: set[int] = set()
        """The leaks whose flow was gone in the last hour."""
        self._located_at: dict[int, datetime] = {}
        self._outlasting_since: dict[int, datetime] = {}
        self.task: asyncio.Task[None] | None = None
        live_state.on_readings.append(self._look)

    def tick(self) -> None:
        if self._seen is not None:
            self._follow(*self._seen)
            self._seen = None
        is_idle = self.task is None or self.task.done()
        if is_idle and (leak := next(filter(self._is_due, self._register.current), None)):
            self._located_at[leak.id] = self._clock()
            self.task = asyncio.create_task(self._locate(leak))

    def _look(self, *_: object) -> None:
        """Only now is the twin sure not to be at work on another thread."""
        twin = self._live_state.twin
        self._seen = twin.bursts(), twin.ending_bursts() + self._metered.ending()

    def _follow(self, bursts: list[Burst], ending: list[Burst]) -> None:
        register, own = self._register, dict[int, list[Burst]]()
        for burst in bursts:
            own.setdefault(self._leak_of(burst).id, []).append(burst)
        self.ending = set()
        for number, seen in own.items():
            if _is_followed_here(register.get(number)):
                self.ending |= {number} if set(seen) <= set(ending) else set()
                size_lps = round(float(sum(each.size_lps for each in seen)), 1)
                district = seen[0].district or register.get(number).district
                register.change(number, SERVICE, None, size_lps=size_lps, district=district)
        for leak in list(register.known.values()):
            if leak.burst_since and leak.id not in own:
                self._lose_sight(leak, leak.burst_since)
            self._check_repair(leak, [each for each in own.get(leak.id, ()) if each not in ending])

    def _leak_of(self, burst: Burst) -> LeakRecord:
        register, since = self._register, burst.since
        near = [leak for leak in register.known.values() if leak.zone in (burst.zone, None)][::-1]
        for leak in near:
            if leak.burst_since and abs(leak.burst_since - since) <= SAME_WITHIN:
                return leak
        for leak in (each for each in near if not each.burst_since):
            fields: dict[str, Any] = {"zone": burst.zone, "burst_since": since}
            if _is_late_sign(burst, leak):
                return register.change(leak.id, SERVICE, None, **fields, needs_incident=True)
            if self._may_be(burst, leak):
                fields["since"] = min(since, leak.since) if leak.size_lps else since
                text = f"The readings show leak {leak.id} again" * (leak.ended_by == SERVICE)
                fields |= dict.fromkeys(("ended_at", "ending", "ended_by") if text else ())
                return register.change(leak.id, SERVICE, text, **fields, needs_incident=True)
        return self._enter(burst)

    def _may_be(self, burst: Burst, leak: LeakRecord) -> bool:
        is_over = (
            leak.ended_by not in (None, SERVICE) and (leak.ended_at or leak.since) < burst.since
        )
        if is_over or leak.ending == "dismissed" or not self._is_in(leak.pipe, burst.district):
            return False
        late = SAME_WITHIN if leak.size_lps else REPORTED_WITHIN
        early = DATED_WITHIN if leak.pipe and not leak.size_lps else late
        starts = [leak.since, *(pause.end for pause in leak.pauses if pause.end)]
        return any(-early <= start - burst.since <= late for start in starts)

    def _is_in(self, pipe: str | None, district: str | None) -> bool:
        """True if either is not known."""
        network = self._live_state.site.network
        own = [each.nodes for each in self._samples.districts if each.name == district]
        if not own or pipe not in network.links:
            return True
        return any(node in own[0] for node in network.link_ends[network.links[pipe or ""]])

    def _enter(self, burst: Burst) -> LeakRecord:
        found = LeakRecord(
            found_by="burst_watch",
            found_at=self._clock(),
            since=burst.since,
            zone=burst.zone,
            district=burst.district,
            size_lps=round(burst.size_lps, 1),
            burst_since=burst.since,
            needs_incident=True,
        )
        return self._register.create(found, SERVICE)

    def _check_repair(self, leak: LeakRecord, standing: list[Burst]) -> None:
        """A burst that outlasts the repair is another leak's, and so is all that it has lost."""
        now = self._clock()
        if leak.ending != "repaired" or leak.shut_links or not standing:
            self._outlasting_since.pop(leak.id, None)
        elif abs(now - self._outlasting_since.setdefault(leak.id, now)) >= OUTLASTS_FOR:
            text = f"The burst has outlasted the repair of leak {leak.id}, so it is another leak"
            size_lps = leak.size_lps if leak.found_by == "leak_watch" else None
            self._register.change(leak.id, SERVICE, text, burst_since=None, size_lps=size_lps)
            del self._outlasting_since[leak.id]
            self._enter(standing[0])

    def _lose_sight(self, leak: LeakRecord, since: datetime) -> None:
        """One that a crew has found ends only by a person's word."""
        now = self._clock()
        if _is_followed_here(leak) and not (leak.pipe or now - since >= FORGOTTEN_AFTER):
            stopped = now - REPAIRED_AFTER_HOURS * HOUR
            ending: Ending = "gone" if stopped - leak.since >= LONGEST_DRAW else "withdrawn"
            self._register.end(leak.id, ending, SERVICE, at=stopped)
        self._register.change(leak.id, SERVICE, None, burst_since=None)

    def _is_due(self, leak: LeakRecord) -> bool:
        """At once, and then each hour for as long as that brings more readings."""
        is_sought = leak.is_running and not leak.pipe and leak.id not in self.ending
        if not (is_sought and leak.burst_since and _is_followed_here(leak)):
            return False
        if (last := self._located_at.get(leak.id)) is None:
            return leak.area is None or self._has_more(leak, self._clock())
        return abs(self._clock() - last) >= HOUR and self._has_more(leak, last)

    def _has_more(self, leak: LeakRecord, after: datetime) -> bool:
        return (after - leak.since).total_seconds() < burst_location.AFTER_S

    async def _locate(self, leak: LeakRecord) -> None:
        site, samples, now = self._live_state.site, self._samples, self._clock()
        hours = ((now - leak.since).total_seconds() + burst_location.BEFORE_S) // HOUR_S
        stored, unsaved = self._store.leak_samples.latest(int(hours) + 24), list(samples.unsaved)

        def locate() -> BurstPlace:
            if not site.keys.twin.find_leaks:
                raise NotLocated("twin.find_leaks is false")
            given = site.model, samples.sensors, samples.districts, site.zone
            readings = [*samples.unpack(stored, now), *unsaved]
            return locate_burst(
                *given, readings, leak.since.timestamp(), leak.size_lps or 0, leak.district
            )

        try:
            place = await asyncio.to_thread(locate)
            self._register.locate(leak.id, place.probabilities, place.gauge_at)
        except Exception as error:  # the crews must hear that they have only the zone to go by
            log.debug("locating failed", exc_info=True)
            if self._register.get(leak.id).area is None:
                why = str(error) or type(error).__name__
                self._register.change(leak.id, SERVICE, None, why_no_area=why)


def _is_followed_here(leak: LeakRecord) -> bool:
    """The daily search knows the size, the place and the end of its own leaks better."""
    return leak.found_by != "leak_watch" and not leak.ended_at


def _is_late_sign(burst: Burst, leak: LeakRecord) -> bool:
    """A leak that is too small to stand out by day may still pass for a burst on a later night."""
    if leak.found_by != "leak_watch" or not leak.is_running:
        return False
    is_there = burst.district is None or leak.district in (None, burst.district)
    is_recent = leak.grew_until is not None or burst.since - leak.since < FORGOTTEN_AFTER
    return is_there and is_recent and burst.size_lps <= LATE_SIGN_FACTOR * (leak.size_lps or 0)
