"""Runs the leak watch on the live readings, and enters what it finds in the register."""

from __future__ import annotations

import asyncio
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.leaks.register import LeakRegister
from ops_service.live.leaks.sample_log import SampleLog
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.sensing.live_state import LiveState
from ops_service.site.twin_setup import make_leak_watch
from ops_service.store.leak_records import Ending, LeakRecord
from simulator_twin.arrays import Floats
from simulator_twin.leaks.leak import Leak
from simulator_twin.leaks.losses import DistrictLoss, district_losses
from simulator_twin.leaks.notices import blindness, notices
from simulator_twin.leaks.watch import LeakWatch

log = logging.getLogger(__name__)

HOURS_AT_ONCE = 24
"""The stored readings are gone through in such parts, so that the service can stop between two."""
MOST_SLOPES = 60_000
"""Sensors times links, past which the pressures would take hundreds of megabytes."""
SAME_WITHIN, SAME_IF_GROWING = timedelta(days=2), timedelta(days=14)
"""A leak is one that is on record if they began so near each other. Chosen by judgement."""


@dataclass(frozen=True)
class Findings:
    leaks: Sequence[tuple[Leak, Floats | None]] = ()
    """Each with its probability by link."""
    districts: Sequence[DistrictLoss] = ()
    notices: Sequence[str] = ("the leak watch has yet to go through its first hour of readings",)
    searched_at: datetime | None = None


@dataclass
class _Progress:
    """A step of the clock makes a new one, and so outdates the work under way."""

    watch: LeakWatch | None = None
    row: int = 0
    until_s: float = -math.inf
    searched_at: datetime | None = None
    entered_at: datetime | None = None
    records: dict[int, int] = field(default_factory=dict)
    """By the watch's number of a leak: the register's."""


class DailySearch:
    """The watch itself is not stored. After a restart it goes through the stored samples again."""

    def __init__(
        self,
        clock: Clock,
        journal: Journal,
        live_state: LiveState,
        register: LeakRegister,
        samples: SampleLog,
    ) -> None:
        self._clock, self._journal, self._live_state = clock, journal, live_state
        self._register, self._samples = register, samples
        self.findings, self._progress = Findings(), _Progress()
        if not live_state.site.keys.twin.find_leaks:
            self.findings = Findings(notices=["twin.find_leaks is false, so only bursts are found"])
        self._hours_seen: int | None = None
        self._has_failed = False
        self.task: asyncio.Task[None] | None = None

    def tick(self) -> None:
        is_due = self._hours_seen != self._samples.hours_saved and self._live_state.estimate
        if (
            is_due
            and self._live_state.site.keys.twin.find_leaks
            and (not self.task or self.task.done())
        ):
            self._hours_seen = self._samples.hours_saved
            self.task = asyncio.create_task(self._catch_up(self._progress))

    def begin_again(self) -> None:
        self._progress, self._hours_seen = _Progress(), None

    async def _catch_up(self, progress: _Progress) -> None:
        try:
            while hours := self._journal.store.leak_samples.after(progress.row, HOURS_AT_ONCE):
                progress.row = hours[-1][0]
                await asyncio.to_thread(self._feed, progress, [body for _, body in hours])
            if progress.watch is None or progress is not self._progress:
                return
            self.findings = await asyncio.to_thread(_findings, progress.watch, progress.searched_at)
            if progress.entered_at != progress.searched_at:
                for leak, probabilities in self.findings.leaks:
                    self._enter(leak, probabilities, progress.records)
            progress.entered_at, self._has_failed = progress.searched_at, False
        except Exception as error:  # the next hour goes on from here
            log.debug("the leak watch failed", exc_info=True)
            problem = f"the leak watch failed: {str(error) or type(error).__name__}"
            self.findings = Findings(notices=[problem])
            if not self._has_failed:
                self._journal.remark("leak_watch_failed", "leaks", problem)
            self._has_failed = True

    def _feed(self, progress: _Progress, hours: list[bytes]) -> None:
        site = self._live_state.site
        watch = progress.watch or make_leak_watch(site, self._samples.sensors, MOST_SLOPES)
        progress.watch, watch.model = watch, site.model
        for sample in self._samples.unpack(hours, self._clock(), progress.until_s):
            progress.until_s = sample.at_s
            watch.add(sample)
            if watch.is_due:
                progress.searched_at = datetime.fromtimestamp(sample.at_s, UTC)
                watch.search(progress.searched_at)

    def _enter(self, leak: Leak, probabilities: Floats | None, records: dict[int, int]) -> None:
        register = self._register
        if leak.number not in records:
            free = (each for each in register.known.values() if each.id not in records.values())
            same = [each for each in free if _is_same(leak, each)]
            if record := min(same, key=lambda each: abs(each.since - leak.since), default=None):
                records[leak.number] = record.id
            elif leak.reported_at and not leak.ended_at:
                records[leak.number] = self._create(leak).id
            else:
                return
        if not (record := register.get(records[leak.number])).is_running:
            return
        is_own = record.found_by == "leak_watch" or not record.burst_since
        if leak.ended_at:
            if is_own and not record.pipe:  # what a crew has found ends only by a person's word
                ending: Ending = "withdrawn" if leak.is_withdrawn else "gone"
                register.end(record.id, ending, SERVICE, at=leak.ended_at)
            return
        fields: dict[str, object] = {"district": leak.district}
        if is_own:
            grew_until = self._clock() if leak.is_growing else record.grew_until
            fields |= {"size_lps": round(leak.size_lps, 1), "grew_until": grew_until}
        register.change(record.id, SERVICE, None, **fields)
        if probabilities is not None and not record.pipe:
            register.locate(record.id, probabilities, leak.gauge_at)

    def _create(self, leak: Leak) -> LeakRecord:
        found = LeakRecord(
            found_by="leak_watch",
            found_at=self._clock(),
            since=leak.since,
            zone=None,
            district=leak.district,
            size_lps=round(leak.size_lps, 1),
            why_no_area="the pressures do not show where it is",
        )
        return self._register.create(found, SERVICE)


def _findings(watch: LeakWatch, searched_at: datetime | None) -> Findings:
    return Findings(
        [(leak, watch.probabilities.get(leak.number)) for leak in watch.leaks],
        district_losses(watch),
        [problem] if (problem := blindness(watch)) else notices(watch),
        searched_at,
    )


def _is_same(leak: Leak, record: LeakRecord) -> bool:
    if record.district and leak.district and record.district != leak.district:
        return False
    if record.ended_at and record.ended_at < leak.since - timedelta(days=1):
        return False
    if record.ended_by == SERVICE and not leak.ended_at:  # what ended by the readings is another
        return False
    places = {record.pipe, *(record.area.pipes if record.area else ())}
    is_there = leak.area is not None and not places.isdisjoint(leak.area.pipes)
    within = SAME_IF_GROWING if is_there or (leak.is_growing and record.grew_until) else SAME_WITHIN
    return abs(leak.since - record.since) <= within
