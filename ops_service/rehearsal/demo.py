"""The demo: a simulated network, with the site file that `init` proposes for it."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ops_service.live.clock import wall_clock
from ops_service.rehearsal.demo_networks import DemoNetwork, gauged_net3, net3, plain_net3, town
from ops_service.rehearsal.lockstep import Lockstep
from ops_service.rehearsal.simulated_crews import play_the_crews
from ops_service.rehearsal.simulated_people import play_the_operator, play_the_people
from ops_service.rehearsal.site_file import write_rehearsal_site
from ops_service.site.load import load_site
from ops_service.store.store import Store

BURST_AFTER = timedelta(hours=12)


def demo_network(scenario: str, headless: bool) -> DemoNetwork:
    """With a page, there is all that its buttons need."""
    if scenario == "shortage":
        return town({"available_share": 0.7}, watched=not headless)
    if scenario == "burst" or not headless:
        return gauged_net3()
    return net3() if scenario == "contamination" else plain_net3()


def demo_loop(folder: Path, network: DemoNetwork, seed: int, speed: float | None) -> Lockstep:
    """With a speed, the clock's steps are short enough for the page to move about each second."""
    step_s = 300 if speed is None else next(s for s in (300, 60, 10, 1) if s <= speed)
    start = _start(folder)
    keys = {"planning": {"seconds": 1}, "tariff": {"currency": "EUR"}}
    path = write_rehearsal_site(network, folder, seed, step_s, keys)
    return Lockstep(load_site(path), folder, start, step_s)


async def play(
    loop: Lockstep,
    scenario: str,
    hours: float | None,
    speed: float | None,
    say: Callable[[str], None],
) -> None:
    if scenario == "burst" and (burst := gauged_net3().burst):
        loop.field.drill.burst(*burst, loop.start + BURST_AFTER)
    if scenario == "contamination" and loop.site.keys.incident:
        loop.field.drill.contaminate(loop.site.keys.incident, loop.start)
    plant, reported = loop.field.plant, 0
    while hours is None or plant.now < loop.start + timedelta(hours=hours):
        began, before = time.monotonic(), plant.now
        if scenario == "contamination":
            play_the_people(loop)
        elif scenario == "burst":
            play_the_crews(loop)
        elif scenario == "shortage" and speed is None:  # with a page, its user publishes
            play_the_operator(loop)
        await loop.step()
        for entry in reversed(loop.service.store.audit.latest(200)):
            if (
                entry.id > reported
                and entry.at >= loop.start
                and entry.event not in ("command_sent", "connected")
            ):
                say(f"{entry.at:%a %H:%M} {entry.event} {entry.subject}: {entry.detail}")
            reported = max(reported, entry.id)
        if speed is not None:
            await asyncio.sleep(
                (plant.now - before).total_seconds() / speed - (time.monotonic() - began)
            )


def _start(folder: Path) -> datetime:
    """Midnight today, or the first one after what an earlier demo recorded in the folder."""
    with contextlib.closing(Store(folder)) as store:
        last = store.last_time()
    moment = max(wall_clock(), last + timedelta(days=1)) if last else wall_clock()
    return moment.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
