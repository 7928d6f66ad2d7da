"""A grid of streets behind one meter, and the telemetry of a plant that leaks."""

from dataclasses import dataclass, field, replace
from datetime import UTC, timedelta

import numpy as np

from simulator_twin.demand.calendar import Calendar
from simulator_twin.estimation.linearisation import Lineariser
from simulator_twin.estimation.playback import Playback
from simulator_twin.estimation.sensors import Sensor, observe
from simulator_twin.leaks.districts import find_districts
from simulator_twin.leaks.history import find_leaks
from simulator_twin.leaks.watch import LeakWatch
from simulator_twin.network.inp import parse_network
from simulator_twin.network.model import Model, file_time_s
from simulator_twin.network.toolkit import EN
from tests.support.basics import MONDAY

SIDE, STEP_S = 7, 3600
DAY = [0.35, 0.3, 0.3, 0.3, 0.35, 0.6, 1.2, 1.6, 1.5, 1.3, 1.2, 1.2,
       1.2, 1.1, 1.1, 1.1, 1.2, 1.4, 1.5, 1.4, 1.2, 1.0, 0.7, 0.45]  # fmt: skip
METER = Sensor("meter", "flow", "lift", 0.1)
GAUGES = [
    Sensor(f"gauge{node}", "pressure", f"n{node}", 0.02)
    for node in ("00", "06", "60", "66", "33", "14", "41", "45", "22")
]


def town_text():
    """Node n23 is in row 2 and column 3. Pipe e23 runs east from it, and s23 south."""
    cells = [(row, column) for row in range(SIDE) for column in range(SIDE)]
    pipes = [f"e{r}{c} n{r}{c} n{r}{c + 1} 200 125 110" for r, c in cells if c < SIDE - 1]
    pipes += [f"s{r}{c} n{r}{c} n{r + 1}{c} 200 125 110" for r, c in cells if r < SIDE - 1]
    sections = {
        "JUNCTIONS": ["works 10 0", *(f"n{r}{c} 10 0.4 day" for r, c in cells)],
        "RESERVOIRS": ["well 10"],
        "PIPES": ["main works n00 100 250 120", *pipes],
        "PUMPS": ["lift well works HEAD curve"],
        "CURVES": ["curve 60 45"],
        "PATTERNS": [f"day {' '.join(map(str, DAY))}"],
        "COORDINATES": [
            "works -100 0",
            "well -200 0",
            *(f"n{r}{c} {200 * c} {-200 * r}" for r, c in cells),
        ],
        "OPTIONS": ["Units LPS"],
    }
    return "\n".join(f"[{name}]\n" + "\n".join(lines) for name, lines in sections.items())


TOWN = parse_network(town_text())


@dataclass
class Story:
    """Each function takes the day, as a fraction."""

    days: int
    draws_lps: dict = field(default_factory=dict)
    """By pipe."""
    demand: object = lambda day: 1.0
    new_pump_on: float = np.inf
    spoil: object = lambda day, values: None
    seed: int = 0


def between(first, end, value, otherwise=0.0):
    return lambda day: value if first <= day < end else otherwise


def record(story, sensors):
    """By sensor: its times and values. Each pipe and consumer differs from the file's."""
    rng, consumers = np.random.default_rng(story.seed), [TOWN.node_ids[k] for k in TOWN.consumers]
    model = Model(
        TOWN,
        zones={node: [node] for node in consumers},
        resistance_factors={k: rng.lognormal(0, 0.2) for k in TOWN.link_ids if k != "lift"},
        demand_factors={node: rng.uniform(0.85, 1.15) for node in consumers},
    )
    plants = [Lineariser(each, ()) for each in (model, replace(model, pump_wear={"lift": -0.15}))]
    offsets = rng.normal(0, 0.3, len(sensors)) * [s.measure == "pressure" for s in sensors]
    times_s, rows = MONDAY.timestamp() + STEP_S * np.arange(story.days * 86_400 // STEP_S + 2), []
    for step in range(len(times_s)):
        day = step * STEP_S / 86_400
        plant, openings = plants[day >= story.new_pump_on], {}
        for pipe, lps in story.draws_lps.items():
            for node in TOWN.link_ends[TOWN.links[pipe]].tolist():
                openings[node] = openings.get(node, 0) + lps(day) / 2 / 55**0.5
        for node, opening in openings.items():
            plant.engine.project.setnodevalue(node + 1, EN.EMITTER, opening)
        scales = story.demand(day) * rng.normal(1, 0.02) * rng.normal(1, 0.1, len(consumers))
        at_s = file_time_s(TOWN, MONDAY + timedelta(days=day), UTC)
        exact = observe(plant.solve(at_s, np.zeros(0), scales, {"lift": 1.0}), sensors)[0]
        values = exact + offsets + rng.normal(0, [sensor.noise for sensor in sensors])
        named = dict(zip((sensor.name for sensor in sensors), values, strict=True))
        story.spoil(day, named)
        rows.append(list(named.values()))
    columns = zip(sensors, np.transpose(rows), strict=True)
    return {s.name: (times_s[np.isfinite(v)], v[np.isfinite(v)]) for s, v in columns}


def watched(story, sensors=(METER, *GAUGES)):
    """The watch at the story's end, and what it found."""
    model = Model(TOWN)
    watch = LeakWatch(model, sensors, find_districts(model, sensors), Calendar())
    return watch, find_leaks(watch, model, Playback(TOWN, sensors, record(story, sensors)), UTC)


def day_of(moment):
    return (moment - MONDAY) / timedelta(days=1)
