"""How long a changed reading takes to reach the screen, idle and while plans are computed.

The simulated plant and `serve` run in real time with the site file that `init` proposes, and
Chromium shows the overview. The time runs from the start of the plant's scan, through its OPC UA or
MQTT server, to the end of the first frame that shows the value. The plant stamps its readings in
whole seconds, so it runs in a thread here, where the true moment can be noted.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import httpx
import numpy as np
from playwright.sync_api import Page, sync_playwright

from ops_service.live.clock import wall_clock
from ops_service.rehearsal.demo_networks import DemoNetwork, example_network
from ops_service.rehearsal.field_servers import Field
from ops_service.rehearsal.site_file import write_site
from ops_service.reports.tables import table
from ops_service.site.load import load_site

FLAGS = [f"--disable-{each}" for each in ("background-networking", "component-update", "sync")]
SCAN_S = 1.13
"""No multiple of a publishing interval, so that the readings fall all over those."""
WATCH = """async () => {
  const { live } = await import("./core/store.js");
  window.samples = [];
  const note = (changes) => {
    for (const { target } of changes) {
      const name = target.parentElement?.dataset.tag;
      if (!name) continue;
      const { connector } = live.site.tags.find((tag) => tag.name === name);
      const [stamp, planning] = [Date.parse(live.readings.get(name).at), live.state.planning];
      // The change is made in a frame's callback, so a new task runs once that frame is painted.
      setTimeout(() => samples.push({ connector, planning, stamp, shown: Date.now() }));
    }
  };
  new MutationObserver(note).observe(document.body, { characterData: true, subtree: true });
}"""


@contextlib.contextmanager
def plant(site: Path) -> Iterator[dict[int, float]]:
    """What `waterops plant` runs. Yields, by each scan's stamp, when it began; both in ms."""
    scans: dict[int, float] = {}
    is_up, is_over = threading.Event(), threading.Event()

    async def run() -> None:
        async with Field(load_site(site), wall_clock().replace(microsecond=0)).running() as field:
            is_up.set()
            while not is_over.is_set():
                await asyncio.sleep(SCAN_S)
                began = wall_clock()
                await field.advance(began)
                scans[round(1000 * field.plant.now.timestamp())] = 1000 * began.timestamp()

    thread = threading.Thread(target=asyncio.run, args=[run()])
    thread.start()
    try:
        if not is_up.wait(120):
            raise SystemExit("the plant did not start")
        yield scans
    finally:
        is_over.set()
        thread.join()


@contextlib.contextmanager
def service(site: Path) -> Iterator[str]:
    """Yields its address."""
    command = [sys.executable, "-m", "ops_service.cli", "serve", str(site), "--port", "0"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    with process, contextlib.ExitStack() as stack:
        stack.callback(process.terminate)
        assert process.stdout is not None
        yield process.stdout.readline().strip()


def measure(page: Page, api: httpx.Client, rounds: int, seconds: float) -> list[dict[str, Any]]:
    """The two cases take turns, so that both see the same machine."""

    def is_planning() -> bool:
        return bool(api.get("/state").json()["planning"])

    def keep_planning() -> None:
        if not is_planning():
            api.post("/plans", json={"by": "benchmark"}).raise_for_status()

    def spend(doing: Callable[[], object]) -> None:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            doing()
            page.wait_for_timeout(500)

    page.get_by_text("is advice only").wait_for(timeout=600_000)
    page.evaluate(WATCH)
    for _ in range(rounds):
        while is_planning():
            page.wait_for_timeout(500)
        spend(is_planning)
        spend(keep_planning)
    return list(page.evaluate("samples"))


def report(samples: list[dict[str, Any]], scans: dict[int, float]) -> str:
    rows = []
    for connector in sorted({each["connector"] for each in samples}):
        for case, planning in (("idle", False), ("planning", True)):
            own = (s for s in samples if (s["connector"], s["planning"]) == (connector, planning))
            if ms := [each["shown"] - scans[each["stamp"]] for each in own]:
                figures = np.percentile(ms, [50, 95, 100]).round().astype(int)
                rows.append((f"{connector}, {case}", len(ms), *figures, sum(m > 1000 for m in ms)))
    return table(("connector", "readings", "median ms", "95% ms", "worst ms", "over 1 s"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", type=Path, default=example_network("Net3"))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=20, help="of each case in a round")
    parser.add_argument("--chromium", default=shutil.which("chromium"))
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        site = write_site(
            DemoNetwork(given.network), Path(folder), {"planning": {"seconds": given.seconds}}
        )
        with (
            plant(site) as scans,
            service(site) as address,
            httpx.Client(base_url=f"{address}api/v1", trust_env=False, timeout=60) as api,
            sync_playwright() as playwright,
            playwright.chromium.launch(executable_path=given.chromium, args=FLAGS) as browser,
        ):
            page = browser.new_page(viewport={"width": 1920, "height": 1080})
            page.goto(address)
            samples = measure(page, api, given.rounds, given.seconds)
    print(report(samples, scans))


if __name__ == "__main__":
    main()
