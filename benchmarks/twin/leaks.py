"""Scores `waterops leaks` on the referee's simulated L-Town, and on BattLeDIM's record of 2019."""

from __future__ import annotations

import csv
import json
import subprocess
import tempfile
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.referee import add_referee_option, options, waterops
from ops_service.site.load import load_site
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.leaks.districts import district_of_links, find_districts

METERS = [
    *(Sensor(link, "flow", link) for link in ("p227", "p235", "PUMP_1")),
    Sensor("T1", "level", "T1"),
]


def simulated(python: str, shared: Path, seeds: list[int], folder: Path) -> None:
    totals: Counter[str] = Counter()
    referee, reports = [python, "-B", str(shared / "referee/leaks.py")], folder / "reports.csv"
    for seed in seeds:
        began = time.perf_counter()
        subprocess.run([*referee, "make", folder, str(seed)], check=True)
        making_s = time.perf_counter() - began
        site, history = folder / "site.toml", folder / "history.csv"
        _, seconds = waterops("leaks", site, history, "--out", reports)
        scored = subprocess.run(
            [*referee, "score", folder, reports], capture_output=True, check=True
        )
        found = json.loads(scored.stdout)
        totals.update({key: value for key, value in found.items() if key != "distances_m"})
        print(f"seed {seed}: {found}; {seconds:.0f} s, {seconds / making_s:.1f} times making it")
    print(
        f"{totals['found']} of {totals['leaks']} found, {totals['false']} false, "
        f"{totals['earned'] / totals['perfect']:.0%} of the perfect score"
    )


def recorded(shared: Path, folder: Path) -> None:
    """Each alarm is set against the latest leak that began in its district and had none yet."""
    site, reports, data = folder / "plain.toml", folder / "reports.csv", shared / "data/scada"
    site.write_text(f'network = "{shared.as_posix()}/networks/ltown.inp"')
    waterops("leaks", site, data / "ltown_flows.csv", data / "ltown_levels.csv", "--out", reports)

    def moment(text: str) -> datetime:
        return datetime.fromisoformat(text).replace(tzinfo=UTC)

    model = load_site(site).model
    places = district_of_links(model.network, districts := find_districts(model, METERS))
    leaks = csv.DictReader((data / "ltown_leaks.csv").read_text().splitlines())
    waiting = [leak for leak in leaks if leak["start"] >= "2019"]
    count, others = len(waiting), 0
    for row in csv.DictReader(reports.read_text().splitlines()):
        at = moment(row["reported_at"])
        running = [
            leak
            for leak in waiting
            if moment(leak["start"]) <= at <= moment(leak["end"])
            and districts[places[model.network.links[leak["pipe"]]]].name == row["district"]
        ]
        others += not running
        if running:
            waiting.remove(leak := max(running, key=lambda each: each["start"]))
            print(f"{leak['pipe']}, {leak['kind']}: after {(at - moment(leak['start'])).days} days")
    print(f"BattLeDIM: {count - len(waiting)} of {count} alarmed, and {others} other alarms")


def main() -> None:
    parser = options(__doc__)
    add_referee_option(parser)
    parser.add_argument("--seeds", type=int, nargs="*", default=[101, 102, 103])
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        recorded(chosen.shared.resolve(), Path(folder))
        if chosen.seeds:
            simulated(chosen.referee_python, chosen.shared.resolve(), chosen.seeds, Path(folder))


if __name__ == "__main__":
    main()
