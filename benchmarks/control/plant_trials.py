"""Has the referee run `waterops serve --lockstep` against a plant in plain EPANET.

`given` runs the trial files that come with the data. `trips` writes one trial for each pump of each
network, in which that pump trips for some hours with no tag to say why. A trial is safe if no tank
is empty for longer than under the own rules, and pressures are low for at most 30 minutes more.
"""

from __future__ import annotations

import argparse
import json
import math
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.referee import add_referee_option, options
from ops_service.site.load import load_site
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.elements import DAY_S
from simulator_twin.network.graph.topology import find_bypasses

GIVEN = ["ctown-bad-week", "net3-bad-week", "net3-burst"]
TRIPPED = ["vanzyl", "ltown", "bwsn1", "richmond", "net3"]
DAYS, FIRST_HOURS = 2, (8, 32)
PRICES = [0.08] * 7 + [0.16] * 9 + [0.3] * 4 + [0.16] * 2 + [0.08] * 2
PRESSURE_ROOM_M, MORE_LOW_MINUTES = 3, 30


def write_trips(
    network_file: Path, folder: Path, seed: int, seconds: float, hours: int
) -> Iterator[Path]:
    """The pressure floor is a little under the lowest that the own rules give."""
    name, plain = network_file.stem, folder / "plain.toml"
    plain.write_text(f"network = {json.dumps(str(network_file))}\n")
    site = load_site(plain)
    network, usual = site.network, Engine(site.model).run([], DAYS * DAY_S)
    floor_m = max(math.floor(usual.pressures_m(network.consumers).min()) - PRESSURE_ROOM_M, 0)
    bypasses = ", ".join(f'"{pump}" = "{pipe}"' for pump, pipe in find_bypasses(network).items())
    keys = (
        f"[limits]\nmin_pressure_m = {min(floor_m, 20)}\n[tariff]\nhourly = {PRICES}\n"
        "[pumps]\nmin_run_minutes = 30\nmin_rest_minutes = 30\n"
        f"tanks_may_fill = {json.dumps(bool(usual.tanks_filled().any()))}\n"
        f"bypasses = {{ {bypasses} }}\n[planning]\nseconds = {seconds}\nworkers = 1\n"
    )
    base = f"{plain.read_text()}days = {DAYS}\nsite = '''\n{keys}'''\n"
    (folder / f"{name}.toml").write_text(base)
    starts = np.random.default_rng([seed, *name.encode()]).integers(
        *FIRST_HOURS, len(network.pumps)
    )
    for k, (pump, hour) in enumerate(zip(network.pumps, starts, strict=True)):
        trip = f'kind = "hand", pump = "{pump.id}", speed = 0, hour = {hour}, hours = {hours}'
        path = folder / f"{name}-pump{k + 1}-hour{hour}.toml"
        path.write_text(f'base = "{name}.toml"\nevents = [{{ {trip} }}]\n')
        yield path


def without_learning(waterops: Path, folder: Path) -> Path:
    """A command that adds a key to the referee's site file, which a trial cannot do."""
    script = folder / "waterops"
    script.write_text(
        f"#!/bin/sh\nsed -i '/^\\[twin]/a learn = false' site.toml\n"
        f'exec {shlex.quote(str(waterops))} "$@"\n'
    )
    script.chmod(0o755)
    return script


def judge(chosen: argparse.Namespace, waterops: Path, trial: Path, seed: int) -> bool:
    command = [chosen.referee_python, "-B", chosen.shared / "referee/trial.py", trial]
    command += ["--seed", str(seed), "--waterops", waterops]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        print(f"{trial.stem}, seed {seed}: no result: {done.stderr[-600:]}", flush=True)
        return False
    found = json.loads(done.stdout)
    ours, own = found["service"], found["own_rules"]
    is_safe = (
        ours["empty_minutes"] <= own["empty_minutes"]
        and ours["low_pressure_minutes"] <= own["low_pressure_minutes"] + MORE_LOW_MINUTES
    )
    pairs = "; ".join(
        f"{key} {ours[key]} ({own[key]})"
        for key in ("empty_minutes", "low_pressure_minutes", "full_minutes", "starts_a_day")
    )
    print(
        f"{trial.stem}, seed {seed}: {'safe' if is_safe else 'LESS SAFE'}; {pairs}; saves "
        f"{found['saving']:.1%} and claims {found['claimed_saving']:.1%}; "
        f"{found['remote_share']:.1%} under the plan; {found['alarms']}",
        flush=True,
    )
    return bool(is_safe)


def main() -> None:
    parser = options(__doc__)
    add_referee_option(parser)
    parser.add_argument("kind", choices=("given", "trips"))
    parser.add_argument("names", nargs="*", help="of trials, or of networks")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--seconds", type=float, default=1, help="for each plan in `trips`")
    parser.add_argument("--hours", type=int, default=12, help="that a trip lasts")
    parser.add_argument("--no-learning", action="store_true")
    chosen = parser.parse_args()
    shared, safe = chosen.shared.resolve(), []
    print("The own rules' figures are in brackets.")
    with tempfile.TemporaryDirectory() as scratch:
        waterops = Path(sys.executable).with_name("waterops")
        if chosen.no_learning:
            waterops = without_learning(waterops, Path(scratch))
        for name in chosen.names or (GIVEN if chosen.kind == "given" else TRIPPED):
            for seed in chosen.seeds:
                network = shared / f"networks/{name}.inp"
                trials = (
                    [shared / f"trials/{name}.toml"]
                    if chosen.kind == "given"
                    else write_trips(network, Path(scratch), seed, chosen.seconds, chosen.hours)
                )
                safe += [judge(chosen, waterops, trial, seed) for trial in trials]
    raise SystemExit(not all(safe))


if __name__ == "__main__":
    main()
