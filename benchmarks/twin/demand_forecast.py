"""Forecasts ten real districts a day ahead through the command, beside last week's same hours."""

from __future__ import annotations

import csv
import tempfile
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from benchmarks.referee import options, waterops
from connectors.files.history import read_history
from connectors.files.table import Spelling

ZONE = "Europe/Rome"


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--days", nargs="+", default=["2022-07-25", "2022-10-31", "2023-01-16"])
    parser.add_argument("--weather", action="store_true", help="also use the weather that came")
    chosen = parser.parse_args()
    path = chosen.shared / "data/demand/bwdf_inflow.csv"
    more = ["--weather", path.with_name("bwdf_weather.csv")] if chosen.weather else []
    series = read_history(path, Spelling(ZoneInfo(ZONE))).series
    real = {
        name: dict(zip(each.times_s, each.values, strict=True)) for name, each in series.items()
    }
    scores = []
    for day in chosen.days:
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "forecast.csv")
            wanted = ("--start", day, "--hours", 24, "--timezone", ZONE, "--intervals", *more)
            seconds = waterops("forecast", path, *wanted, "--out", out)[1]
            rows = list(csv.DictReader(out.read_text().splitlines()))
        times, districts = [datetime.fromisoformat(row["time"]).timestamp() for row in rows], []
        for name, values in real.items():
            came, before = (
                np.array([values.get(t - back, np.nan) for t in times]) for back in (0, 604_800)
            )
            ours, low, high = (
                np.array([float(row[name + end]) for row in rows]) for end in ("", " low", " high")
            )
            inside = ((low <= came) & (came <= high))[~np.isnan(came)]
            districts.append(
                (np.nanmean(np.abs(ours - came)), np.nanmean(np.abs(before - came)), inside.mean())
            )
        scores.append(np.nanmean(districts, axis=0))
        print(f"{day}: error {scores[-1][0]:.3f} L/s, covered {scores[-1][2]:.1%}, {seconds:.1f} s")
    ours, naive, covered = np.mean(scores, axis=0)
    print(
        f"mean error {ours:.3f} L/s, {ours / naive:.2f} of last week's {naive:.3f}; "
        f"covered {covered:.1%}"
    )


if __name__ == "__main__":
    main()
