"""Runs the plant and the service on one simulated clock, with real sockets between them.

The service still learns of the plant only through those sockets. This module looks at both
sides for one purpose: to know when they have caught up, so that the clock may move on.
"""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from ops_service.live.service import Service
from ops_service.planning.costs.stored_water import water_credit
from ops_service.rehearsal.field_servers import Field, make_plant
from ops_service.rehearsal.meter import Meter
from ops_service.site.site import Site
from ops_service.store.records import CrewTask

CATCH_UP_S = 5.0


async def until(condition: Callable[[], object], timeout_s: float = CATCH_UP_S) -> bool:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(0.002)
    return True


class Lockstep:
    def __init__(self, site: Site, folder: Path, start: datetime, step_s: int = 300) -> None:
        self.site, self.start, self._step = site, start, timedelta(seconds=step_s)
        self.field = Field(site, start)
        self.service = Service(site, folder, lambda: self.field.plant.now)
        self.service.time.follow(lambda: self.field.plant.now.timestamp())
        self.service.incidents.register.is_drill = True
        self.service.crews.on_done.append(self._carry_out)
        for device, value in self.service.live_state.telemetry.by_hand.items():
            self.field.work_by_hand(device, value)
        self.field.follow_repairs(self.service.leakage.register)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Lockstep]:
        async with self.field.running(), self.service.running(by_itself=False):
            await until(
                lambda: all(each.connected for each in self.service.connectors.values()), 30
            )
            await self.field.publish()
            yield self

    async def react(self) -> None:
        """Lets the service do all that it would at this moment."""
        await self._catch_up()
        await self.service.react()
        await self._catch_up()

    async def step(self) -> None:
        """Reacts to the present, then moves the clock on."""
        await self.react()
        before = self.field.plant.now
        await self.field.advance(before + self._step)
        if self.field.plant.now.hour != before.hour:
            await self.service.on_the_hour()

    async def run_for(self, span: timedelta) -> None:
        end = self.field.plant.now + span
        while self.field.plant.now < end:
            await self.step()

    def _carry_out(self, task: CrewTask) -> None:
        if task.device and task.value is not None:
            self.field.work_by_hand(task.device, task.value)

    async def _catch_up(self) -> None:
        service, field = self.service, self.field

        def has_arrived(name: str, value: float | None, at: datetime) -> bool:
            connector = service.connectors[self.site.tags[name].keys.connector or ""]
            seen = service.live_state.telemetry.last_arrivals.get(name)
            if not connector.connected or seen is None:
                return not connector.connected
            same = abs((seen.value or 0) - (value or 0)) <= 1e-6 * abs(value or 0)
            return same and (
                connector.sends_changes(name) or seen.at == at or seen.at == field.plant.now
            )

        await until(
            lambda: all(has_arrived(r.tag, r.value, r.at) for r in field.published.values())
        )

    def baseline(self) -> Meter:
        """Of the same plant and demands over the same time, left to its own rules."""
        alone, now = make_plant(self.site, self.start), self.field.plant.now
        meter = Meter(self.site, alone)
        while alone.now < now:
            meter.add(self.field.drill.advance(alone, min(alone.now + timedelta(hours=1), now)))
        return meter

    def summary(self) -> dict[str, Any]:
        """The plant's own figures, beside those of the same plant left to its own rules."""
        meter, counts, now = self.field.meter, self.service.journal.counts, self.field.plant.now
        baseline = self.baseline()
        ours, theirs = meter.costs(), baseline.costs()
        cost, baseline_cost = ours.bill - water_credit(self.site.network, ours, theirs), theirs.bill
        return {
            "hours": (now - self.start) / timedelta(hours=1),
            "cycles": counts["cycles", "planned"],
            "cycles_failed": counts["cycles", "failed"],
            "commands_confirmed": counts["commands", "confirmed"],
            "commands_failed": sum(
                counts["commands", how] for how in ("rejected", "failed", "timed_out")
            ),
            "cost": round(cost, 2),
            "baseline_cost": round(baseline_cost, 2),
            "saving_share": round(1 - cost / baseline_cost, 4) if baseline_cost > 0 else None,
            "limit_violation_minutes": round(meter.violation_s / 60, 1),
            "baseline_limit_violation_minutes": round(baseline.violation_s / 60, 1),
            "energy_cost": round(meter.energy_cost, 2),
            "baseline_energy_cost": round(baseline.energy_cost, 2),
            "energy_kwh": round(meter.energy_kwh, 1),
            "stored_gain_m3": round(meter.stored_gain_m3, 1),
            "baseline_stored_gain_m3": round(baseline.stored_gain_m3, 1),
            **{
                key: dict(zip(self.site.keys.sources, each.drawn_m3.round(1).tolist(), strict=True))
                for key, each in (("drawn_m3", meter), ("baseline_drawn_m3", baseline))
                if self.site.keys.sources
            },
            "leaked_m3": round(meter.leaked_m3, 1),
            "baseline_leaked_m3": round(baseline.leaked_m3, 1),
            "incidents": [
                f"{i.trigger}: {i.stage}" for i in self.service.store.incidents.latest(100)[::-1]
            ],
            "contaminant_consumed_kg": round(meter.consumed_kg, 3),
            "baseline_contaminant_consumed_kg": round(baseline.consumed_kg, 3),
            **(meter.supply.summary() if self.site.keys.rotation else {}),
            **self._publications(),
        }

    def _publications(self) -> dict[str, float]:
        """Each timetable is held against the plant for as long as it was the published one."""
        published, now = self.service.orders.timetables.history()[::-1], self.field.plant.now
        if not published:
            return {}
        edge, day, shifts_s = timedelta(minutes=30), timedelta(days=1), []
        for each, until in zip(
            published, [*(p.at for p in published[1:]), now - edge], strict=True
        ):
            announced = each.outages(each.at - day, until + day, self.site.zone)
            span = max(each.at, self.start + edge), until
            shifts_s.append(self.field.meter.supply.largest_shift_s(announced, span))
        return {
            "timetables_published": len(published),
            "short_notice_changes": sum(c.is_short_notice for p in published for c in p.changes),
            "largest_outage_shift_minutes": round(max(shifts_s) / 60, 1),
        }
