"""How soon the overview is usable, on Net6 and, as a baseline, on Net3.

Each load is by a new browser context with an empty cache. The overview is usable once it shows its
tiles, every tank and pump, and the next actions; it is whole once it also has its map.
"""

from __future__ import annotations

import argparse
import shutil
import tempfile
import time
from pathlib import Path
from statistics import median

import httpx
from playwright.sync_api import Browser, sync_playwright

from benchmarks.service.screen_latency import FLAGS, plant, service
from ops_service.rehearsal.demo_networks import DemoNetwork, example_network
from ops_service.rehearsal.site_file import write_site
from ops_service.reports.tables import table

USABLE = (".tile", ".levels strong", ".pumps .lamp", ".next table")


def load(browser: Browser, address: str) -> tuple[float, float]:
    with browser.new_context(viewport={"width": 1920, "height": 1080}) as context:
        page, began = context.new_page(), time.perf_counter()
        page.goto(address, wait_until="commit")
        page.wait_for_function("all => all.every(s => document.querySelector(s))", arg=USABLE)
        usable_s = time.perf_counter() - began
        page.wait_for_function("() => document.querySelector('.place .swatch')")
        return usable_s, time.perf_counter() - began


def loads(browser: Browser, name: str, count: int) -> list[tuple[float, float]]:
    with tempfile.TemporaryDirectory() as folder:
        site = write_site(DemoNetwork(example_network(name)), Path(folder))
        with plant(site), service(site) as address:
            while not httpx.get(f"{address}api/v1/plans/latest", trust_env=False).is_success:
                time.sleep(1)
            return [load(browser, address) for _ in range(count)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loads", type=int, default=7)
    parser.add_argument("--chromium", default=shutil.which("chromium"))
    given = parser.parse_args()
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=given.chromium, args=FLAGS) as browser,
    ):
        small, large = (loads(browser, name, given.loads) for name in ("Net3", "Net6"))
    rows = []
    for k, stage in enumerate(("usable", "whole")):
        base, ours = ([each[k] for each in own] for own in (small, large))
        figures = ours[0], median(ours), max(ours), median(base), median(ours) / median(base)
        rows.append((stage, *(f"{each:.2f}" for each in figures)))
    print(table(("Net6", "first s", "median s", "worst s", "Net3 median s", "ratio"), rows))


if __name__ == "__main__":
    main()
