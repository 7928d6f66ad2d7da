"""Scores `detect` on the labelled GECCO 2018 waterworks record, beside a rolling median.

Data and labels: Thüringer Fernwasserversorgung and TH Köln. An event is a run of labelled rows.
It is found if an alarm overlaps it; an alarm that overlaps none is false. The detector's
constants were chosen on the first half, as it is and with made-up events added.
"""

from __future__ import annotations

import csv
import tempfile
from datetime import datetime
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from benchmarks.referee import options, waterops

QUALITY = ["Tp", "Cl", "pH", "Redox", "Leit", "Trueb", "Cl_2"]
Spans = list[tuple[float, float]]


def read(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def seconds(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def runs(times: np.ndarray, marked: np.ndarray, join_s: float = 0) -> Spans:
    edges = np.flatnonzero(np.diff(marked.astype(int), prepend=0, append=0))
    found: Spans = []
    for first, after in edges.reshape(-1, 2):
        joined = found and times[first] - found[-1][1] <= join_s
        found.append((found.pop()[0] if joined else times[first], times[after - 1]))
    return found


def rolling_median(times: np.ndarray, rows: list[dict[str, str]]) -> Spans:
    """Alarms while two signals are six robust deviations from their medians of the last day."""

    def trailing(values: np.ndarray) -> np.ndarray:
        return median_filter(values, 1441, origin=720, mode="nearest")

    votes = np.zeros(len(rows), int)
    for name in QUALITY:
        values = np.array([float(row[name] or "nan") for row in rows])
        values = values[np.maximum.accumulate(np.where(np.isnan(values), 0, range(len(rows))))]
        errors = np.abs(values - trailing(values))
        steps = np.abs(np.diff(values[:1440]))
        votes += errors > 6 * np.maximum(1.48 * trailing(errors), steps[steps > 0].min())
    return runs(times, votes >= 2, join_s=600)


def report(alarms: Spans, events: Spans, first: float, last: float) -> str:
    chosen = [event for event in events if first <= event[0] < last]
    hits = [[a - start for a, b in alarms if a <= end and b >= start] for start, end in chosen]
    delays = [min(hit) / 60 for hit in hits if hit]
    own = [(a, b) for a, b in alarms if first <= a < last]
    false = sum(not any(a <= end and b >= start for start, end in events) for a, b in own)
    delay = f"{np.median(np.maximum(delays, 0)):.0f} min" if delays else "none"
    return (
        f"found {len(delays)} of {len(chosen)} ({sum(d < 0 for d in delays)} by an alarm already "
        f"open); {false} false, {false * 604800 / (last - first):.2f} a week; median delay "
        f"{delay}; in alarm {sum(b - a for a, b in own) / (last - first):.1%} of the time"
    )


def main() -> None:
    record = options(__doc__).parse_args().shared / "data/quality/gecco2018_train.csv"
    rows = read(record)
    times = np.array([seconds(row["Time"]) for row in rows])
    events = runs(times, np.array([row["EVENT"] == "True" for row in rows]))
    first, middle, last = times[0], times[len(times) // 2], times[-1] + 60

    def show(method: str, alarms: Spans) -> None:
        print(method)
        parts = {"first half": (first, middle), "second half": (middle, last)}
        for part, span in (parts | {"whole": (first, last)}).items():
            print(f"  {part}: {report(alarms, events, *span)}", flush=True)

    for name, more in (
        ("default columns", []),
        ("quality signals", ["--columns", ",".join(QUALITY)]),
        ("without temperature", ["--columns", ",".join(c for c in QUALITY if c != "Tp")]),
    ):
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "events.csv")
            _, took = waterops("detect", record, *more, "--out", out)
            alarms = [(seconds(row["start"]), seconds(row["end"])) for row in read(out)]
        show(f"detect, {name}: {took:.0f} s", alarms)
    show("rolling median, quality signals", rolling_median(times, rows))


if __name__ == "__main__":
    main()
