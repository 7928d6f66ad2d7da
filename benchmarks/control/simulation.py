"""Simulates the whole service through seeded histories, and checks its invariants at each tick."""

from __future__ import annotations

import argparse
import itertools
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from tests.system.simulation.defects import DEFECTS, hunt
from tests.system.simulation.drawing import draw
from tests.system.simulation.runner import Outcome, run
from tests.system.simulation.shrinking import report, shrink


def seeds_for(hours: float, first: int) -> Iterator[int]:
    for seed in itertools.count(first):
        if hours <= 0:
            return
        hours -= draw(seed).minutes / 60
        yield seed


def live(seed: int) -> tuple[Outcome, float]:
    """With the processor time that it took."""
    began = time.process_time()
    return replace(run(draw(seed)), trace=[], writes=[]), time.process_time() - began


def simulate(hours: float, first: int, workers: int) -> bool:
    began, seeds = time.perf_counter(), list(seeds_for(hours, first))
    with ProcessPoolExecutor(workers) as pool:
        outcomes, seconds = zip(*pool.map(live, seeds, chunksize=4), strict=True)
    lived = sum(each.hours for each in outcomes)
    print(
        f"{lived:,.0f} hours in {len(seeds):,} histories (seeds {first} to {seeds[-1]}), "
        f"{sum(each.ticks for each in outcomes):,} ticks; {time.perf_counter() - began:.0f} s, "
        f"or {lived / sum(seconds):.1f} hours a second of one core"
    )
    print("\nEvents")
    for label, count in sorted(sum((each.events for each in outcomes), Counter()).items()):
        print(f"{count:10,}  {label}")
    print("\nChecks whose premise was met, by invariant")
    premises = sum((each.premises for each in outcomes), Counter())
    for (invariant, rule), count in sorted(premises.items()):
        print(f"{count:10,}  {invariant:2} {rule}")
    broken: dict[str, list[Outcome]] = {}
    for each in outcomes:
        if each.breaks:
            broken.setdefault(each.breaks[0].rule, []).append(each)
    print(f"\nBreaks: {sum(map(len, broken.values()))}")
    for rule, own in broken.items():
        print(f"\n{rule}: seeds {', '.join(str(each.history.seed) for each in own)}")
        print(report(shrink(run(own[0].history))), flush=True)
    return not broken


def find(name: str, hours: float, first: int, shrinks: bool) -> bool:
    lived, outcome = hunt(DEFECTS[name], hours, first)
    if outcome is None:
        print(f"{name}: not found in {lived:,.0f} hours")
        return False
    print(f"{name}: found after {lived:,.1f} hours, in history {outcome.history.seed}")
    if shrinks:
        with DEFECTS[name].put_back():
            print(report(shrink(outcome)))
    else:
        print(f"    {outcome.breaks[0]}", flush=True)
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=1000, help="of simulated time")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0, help="of the first history")
    parser.add_argument(
        "--defect",
        choices=[*DEFECTS, "all"],
        help="put an old defect back, and look for it; a single one is also shrunk",
    )
    chosen = parser.parse_args()
    if chosen.hours <= 0 or chosen.workers < 1:
        parser.error("--hours and --workers must be above 0")
    if chosen.defect:
        names = DEFECTS if chosen.defect == "all" else [chosen.defect]
        shrinks = chosen.defect != "all"
        missed = [name for name in names if not find(name, chosen.hours, chosen.seed, shrinks)]
        raise SystemExit(bool(missed))
    raise SystemExit(not simulate(chosen.hours, chosen.seed, chosen.workers))


if __name__ == "__main__":
    main()
