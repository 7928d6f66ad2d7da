"""How late the control loop runs while the heaviest requests are served, beside an idle service.

The service ticks in real time behind a socket on loopback. The plant and the client are other
processes. A tick is late by the time from the end of one to the end of the next, less the pause
between them. Ticks are few, so a timer also finds the longest that the event loop is held.
"""

from __future__ import annotations

import argparse
import asyncio
import gc
import json
import multiprocessing
import random
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import numpy as np

from ops_service.api.server import bind, serving
from ops_service.live.service import TICK_S, Service
from ops_service.rehearsal.lockstep import until
from ops_service.site.load import load_site
from ops_service.store.incident_records import Entry
from ops_service.store.readings import ROW
from ops_service.store.records import AuditEntry, Command, Point
from tests.support.basics import NET3, started
from tests.support.rig import OPERATOR, rig_site

DAYS, PROBE_S, BODY_BYTES = 60, 0.002, 4 * 2**20
FIGURES = ("cost_per_hour", "power_kw", "saving_per_hour", "leakage_lps", "lowest_pressure_m")


def fill_history(service: Service) -> None:
    """A tag at 1 Hz, a day of figures at 1 Hz, and full pages of commands and audit entries."""
    store, now = service.store, service.clock()
    series = store.series_ids("reading", ["fast"])["fast"]
    first_ms = round(1000 * (now - timedelta(days=DAYS)).timestamp())
    with store.transaction() as db:
        for k in range(288 * DAYS):
            rows = np.zeros(300, ROW)
            rows["series"], rows["value"] = series, np.random.default_rng(k).random(300)
            rows["at_ms"] = first_ms + 300_000 * k + 1000 * np.arange(300)
            first, last = rows["at_ms"][[0, -1]].tolist()
            db.execute(
                "INSERT INTO reading_chunks (series, first_ms, last_ms, kept_ms, body) "
                "VALUES (?, ?, ?, ?, ?)",
                (series, first, last, last, rows.tobytes()),
            )
        for name in FIGURES:
            times = (now - timedelta(seconds=k) for k in range(86_400))
            store.add_points([Point("figure", name, at, 1.0) for at in times])
        said = {"at": now, "by": "a" * 100}
        for _ in range(1000):
            store.audit.add(AuditEntry(event="e", subject="s", detail="d" * 1000, **said), now)
            command = Command(target="p", value=1, why="w" * 1000, outcome="confirmed", **said)
            store.commands.add(command, now)


def fill_records(service: Service) -> None:
    """400 plans, and an incident with the longest timeline."""
    record, now = service.cycle.latest, service.clock()
    with service.store.transaction():
        for k in range(400, 0, -1):
            start = now - timedelta(hours=k)
            service.store.plans.add(record.model_copy(update={"start": start}), start)
    register = service.incidents.register
    incident = register.create("burst", "nowhere", "A long one", "benchmark")
    timeline = [Entry(at=now, by="benchmark", text="t" * 1000)] * 2000
    register.change(incident.id, "benchmark", None, timeline=timeline, closed=now)


def price_file(first: datetime, step: timedelta) -> str:
    """As many rows as the body's limit allows."""
    rng = random.Random(0)
    rows = (f"{first + k * step:%Y-%m-%dT%H:%M},{rng.randrange(999)}\n" for k in range(199_000))
    return "time UTC,EUR/MWh\n" + "".join(rows)


def cases() -> dict[str, list[tuple[str, str, dict]]]:
    """The requests of one case are sent at the same time."""
    now = datetime.now(UTC).replace(second=0, microsecond=0)
    minute, since = timedelta(minutes=1), (now - timedelta(days=DAYS)).isoformat()
    history = {"name": "fast", "start": since, "limit": 50_000}
    end = (now - timedelta(days=DAYS) + timedelta(seconds=49_000)).isoformat()
    times = [(now + k * minute).isoformat() for k in range(10_001)]
    prices = [{"start": times[k], "end": times[k + 1], "per_kwh": k % 7} for k in range(10_000)]
    links = [f"no such pipe {k}" for k in range(100)]

    def get(path: str, **query: object) -> list[tuple[str, str, dict]]:
        return [("GET", path, {"params": query})]

    def post(path: str, body: object, **query: object) -> list[tuple[str, str, dict]]:
        text = body if isinstance(body, str) else json.dumps(body, separators=(",", ":"))
        headers = {"content-type": "application/json"}
        return [("POST", path, {"content": text, "params": query, "headers": headers})]

    upload = post("/prices/file", price_file(now, 15 * minute), by="benchmark")
    keys = {f"{k:x}": 0 for k in range(BODY_BYTES // 11)}
    return {
        "idle": [],
        "openapi.json, first use": get("/openapi.json"),
        "history, 60 days in means": get("/history", **history, every_seconds=104),
        "history, 50,000 points": get("/history", **history),
        "history.csv": get("/history.csv", series="reading:fast", start=since, end=end),
        "history of 400 plans": get("/history", kind="planned", name="x", start=since),
        "today": get("/today"),
        "series": get("/series"),
        "200 plans": get("/plans", limit=200),
        "one plan": get("/plans/2"),
        "a plan's changes": get("/plans/3/changes"),
        "a plan's outcome": get("/plans/3/outcome"),
        "marks of 60 days": get("/marks", start=since),
        "alarm statistics of 31 days": get("/alarms/statistics", hours=744),
        "areas": get("/areas"),
        "a shift's report": get("/shift/report"),
        "1,000 audit entries": get("/audit", limit=1000),
        "1,000 commands": get("/commands", limit=1000),
        "1,000 commands, 30 at once": 30 * get("/commands", limit=1000),
        "site": get("/site"),
        "1,000 tags": get("/tags"),
        "network": get("/network"),
        "forecast, 72 hours": get("/forecast", hours=72),
        "incident report": get("/incidents/1/report"),
        "map with ages": get("/map", ages=True),
        "what-if": post("/what-ifs", {"demand_factor": 1.1}),
        "what-if, 100 unknown pipes": post("/what-ifs", {"links_closed": links}),
        "4 MiB of unknown keys": post("/plans", keys),
        "4 MiB of empty lists": post("/plans", [[]] * (BODY_BYTES // 3 - 1)),
        "4 MiB of escapes": post("/plans", {"why": "\\" * (BODY_BYTES // 2 - 9)}),
        "price file, 199,000 rows": upload,
        "the same again": upload,
        "10,000 prices as JSON": post("/prices", {"prices": prices, **OPERATOR}),
        "prices by the minute": get("/prices"),
        "idle again": [],
    }


_CASES: dict[str, list[tuple[str, str, dict]]] = {}


def case_names() -> list[str]:
    _CASES.update(cases())
    return list(_CASES)


def send(address: str, name: str) -> tuple[str, float]:
    """In the client's process. Returns the statuses, and the seconds until the last."""
    with (
        httpx.Client(base_url=f"{address}api/v1", trust_env=False, timeout=600) as api,
        ThreadPoolExecutor(30) as threads,
    ):
        began = time.monotonic()
        answers = threads.map(lambda r: api.request(r[0], r[1], **r[2]), _CASES[name])
        statuses = Counter(answer.status_code for answer in answers)
        return " ".join(map(str, statuses)), time.monotonic() - began


async def measure(site: Path, idle_s: float, only: str) -> None:
    service, late, held = Service(load_site(site), site.parent), [], []
    fill_history(service)
    tick, ended = service.tick, time.monotonic()

    async def timed_tick() -> None:
        nonlocal ended
        await tick()
        late.append(time.monotonic() - ended - TICK_S)
        ended = time.monotonic()

    async def probe() -> None:
        while True:
            began = time.monotonic()
            await asyncio.sleep(PROBE_S)
            held.append(time.monotonic() - began - PROBE_S)

    service.tick, loop = timed_tick, asyncio.get_running_loop()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as client:
        names = await loop.run_in_executor(client, case_names)
        async with service.running(), serving(service, bind("127.0.0.1", 0)) as address:
            gc.freeze()  # as `waterops serve` does
            assert await until(lambda: service.cycle.latest, 900), service.cycle.failure
            fill_records(service)
            probing = asyncio.create_task(probe())
            print("| Request | Status | Answered, s | Tick late, ms | Loop held, ms |")
            print("|---|---|---|---|---|")
            for name in (name for name in names if only in name or "idle" in name):
                await until(lambda: not service.cycle.is_running, 900)
                await asyncio.sleep(2 * TICK_S)
                del late[:], held[:]
                statuses, seconds = await loop.run_in_executor(client, send, address, name)
                await asyncio.sleep(2 * TICK_S if statuses else idle_s)
                print(
                    f"| {name} | {statuses} | {seconds:.2f} | {1000 * max(late):.0f} "
                    f"| {1000 * max(held):.0f} |",
                    flush=True,
                )
            probing.cancel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", type=Path, default=NET3)
    parser.add_argument("--tags", type=int, default=0, help="more tags, which stay silent")
    parser.add_argument("--idle-seconds", type=float, default=10)
    parser.add_argument("--only", default="", help="the cases whose names hold this")
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        site = rig_site(Path(folder), chosen.network, step_s=1)
        plant = site.with_name("plant.toml")
        plant.write_text(site.read_text().replace("publish_ms = 5", ""))
        tags = (
            f'[tags.more_{k}]\nmeasure = "other"\nconnector = "outstations"\naddress = "more/{k}"\n'
            for k in range(chosen.tags)
        )
        site.write_text(plant.read_text() + "".join(tags))
        with started("plant", plant):
            asyncio.run(measure(site, chosen.idle_seconds, chosen.only))


if __name__ == "__main__":
    main()
