from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service.site.twin_setup import make_calendar
from simulator_twin.demand.calendar import Calendar
from simulator_twin.demand.forecasting import forecast
from simulator_twin.estimation.screening import Screen
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.estimation.tracker import Switch
from simulator_twin.estimation.twin import Twin
from simulator_twin.leaks.bursts import BurstWatch, Hour
from simulator_twin.network.elements import FULLY_OPEN
from simulator_twin.network.inp import parse_network
from simulator_twin.network.model import Model
from simulator_twin.plant.simulated_plant import PlantMismatch, SimulatedPlant
from tests.support.basics import HILL, MONDAY

LEVEL = Sensor("level", "level", "hill", 0.01)
SPEED = Sensor("speed", "speed", "lift")
SENT = Sensor("sent", "flow", "main", 0.2)
VILLAGE = Sensor("village", "pressure", "village", 0.1)
OUTLET = Sensor("outlet", "pressure", "outlet", 0.1)
FARM = Sensor("farm", "pressure", "farm")
MINUTE = timedelta(minutes=1)


def test_screening(hill):
    screen = Screen(LEVEL, hill)
    for minute, value, quality, objection in [
        (0, 3.0, "good", None),
        (1, 3.0, "uncertain", "uncertain quality"),
        (1, None, "bad", "bad quality"),
        (1, 9.0, "good", "out of range"),
        (-1, 3.0, "good", "out of order"),
        (70, 3.0, "good", "clock skew"),
        (1, 5.5, "good", "rate of change"),
        (2, 3.1, "good", None),
        (3, 1.0, "good", "rate of change"),
        (3.1, 1.0, "good", "rate of change"),
        (3.2, 1.01, "good", None),  # it has stayed there, so it is no spike
    ]:
        said = screen.objection(value, MONDAY + minute * MINUTE, quality, MONDAY + 5 * MINUTE)
        assert (said and said.split(":")[0]) == objection


def follow(network, sensors, hours, spoil=lambda hour, values: None, extra_demand=0.0):
    """Yields each estimate with the plant that it is of."""
    model = Model(network, zones={"all": ["village", "farm"]})
    plant, twin = (
        SimulatedPlant(model, MONDAY, UTC, PlantMismatch(3)),
        Twin(model, sensors, Calendar()),
    )
    plant.extra_demand += extra_demand
    for step in range(12 * hours):
        plant.advance(MONDAY + 5 * step * MINUTE)
        values = plant.read([*sensors, SPEED])
        switch = Switch(plant.now, network.links["lift"], values.pop("speed"))
        spoil(step / 12, values)
        yield (
            twin.update(
                plant.now, {name: (plant.now, value) for name, value in values.items()}, [switch]
            ),
            plant,
        )


def test_demand_and_an_unmeasured_pressure_are_estimated(hill):
    misses = []
    for estimate, plant in follow(hill, [LEVEL, SENT], 30, extra_demand=0.3):
        farm = hill.nodes["farm"]
        misses.append(
            (plant.read([FARM])["farm"] - estimate.pressures_m[farm])
            / estimate.pressure_spreads_m[farm]
        )
    assert estimate.demand_scales[0] == pytest.approx(plant.demand_scales(29)[0], abs=0.08)
    assert estimate.levels_m == pytest.approx(plant.levels_m(), abs=0.03)
    assert np.mean(np.abs(misses) < 3) > 0.9
    assert estimate.accuracy > 0.8
    assert estimate.suspects == {}


def test_the_model_stands_in_for_a_lost_sensor_with_growing_doubt(hill):
    run = [
        (e, p.levels_m())
        for e, p in follow(hill, [LEVEL], 14, lambda hour, values: hour > 4 and values.clear())
    ]
    (early, _), (lost, truth) = run[40], run[-1]
    assert early.levels_measured[0] and not lost.levels_measured[0]
    assert lost.level_spreads_m[0] > 10 * early.level_spreads_m[0]
    assert abs(lost.levels_m - truth)[0] < 2 * lost.level_spreads_m[0]


@pytest.mark.parametrize(
    ("name", "lie", "said"),
    [
        ("level", lambda _: 2.9, "frozen"),
        ("village", lambda value: value + 8, "too high"),
        ("sent", lambda value: 0.3 * value, "too low"),
    ],
)
def test_a_lying_sensor_is_named_left_out_and_taken_back(hill, name, lie, said):
    def spoil(hour, values):
        values[name] = lie(values[name]) if 6 <= hour < 14 else values[name]

    run = [(e, p.levels_m()) for e, p in follow(hill, [LEVEL, SENT, VILLAGE, OUTLET], 20, spoil)]
    estimate, truth = run[13 * 12]
    assert list(estimate.suspects) == [name]
    assert said in estimate.suspects[name]
    assert estimate.levels_m == pytest.approx(truth, abs=3 * estimate.level_spreads_m[0])
    assert run[-1][0].suspects == {}


ROME = Calendar(
    ZoneInfo("Europe/Rome"),
    {date(2026, 1, 6), date(2026, 2, 11), date(2026, 3, 3), date(2026, 4, 8)},
)


def town(days, noise=0.5):
    """Hourly times from New Year 2026, true demands and noisy ones: mornings are late on rest days."""
    times = datetime(2026, 1, 1, tzinfo=UTC).timestamp() + 3600 * np.arange(24 * days)
    local = [datetime.fromtimestamp(t, ROME.zone) for t in times]
    peaks = [
        10 if moment.weekday() > 4 or moment.date() in ROME.holidays else 7 for moment in local
    ]
    true = np.array(
        [
            10 + 12 * np.exp(-((m.hour - peak) ** 2) / 4)
            for m, peak in zip(local, peaks, strict=True)
        ]
    )
    return times, true, true + np.random.default_rng(0).normal(0, noise, len(true))


@pytest.mark.parametrize(
    "day", [86, 88, 97], ids=["into the clock change", "a Monday", "a holiday"]
)
def test_the_forecast_knows_the_clock_and_calendar_through_gaps(day):
    times, true, noisy = town(100)
    kept = np.random.default_rng(1).random(len(times)) > 0.2
    kept[24 * (day - 6) : 24 * (day - 3)] = False
    found = forecast((times[kept], noisy[kept]), times[24 * day], 48, ROME)
    assert np.abs(found.expected - true[24 * day :][:48]).mean() < 0.3


def test_the_interval_covers_about_nine_in_ten():
    times, _, noisy = town(90)
    covered = []
    for start in range(24 * 70, 24 * 90, 24):
        found, real = forecast((times, noisy), times[start], 24, ROME), noisy[start : start + 24]
        covered.append((found.low <= real) & (real <= found.high))
    assert 0.85 <= np.mean(covered) <= 0.95


def test_weather_helps_where_it_matters():
    times, true, noisy = town(90)
    heat = np.repeat(np.random.default_rng(2).normal(size=90), 24)
    errors = [
        np.mean(
            [
                np.abs(
                    forecast((times, noisy + 2 * heat), times[k], 24, ROME, weather).expected
                    - (true + 2 * heat)[k : k + 24]
                )
                for k in range(24 * 82, 24 * 90, 24)
            ]
        )
        for weather in ([], [(times, heat)])
    ]
    assert errors[1] < 0.6 * errors[0]


@settings(max_examples=20)
@given(st.integers(1, 24 * 20), st.integers(1, 200))
def test_a_forecast_never_looks_ahead(start, hours):
    times, _, noisy = town(21)
    whole, cut = (
        forecast((times[:end], noisy[:end]), times[0] + 3600 * start, hours, ROME)
        for end in (None, start)
    )
    assert (whole.expected == cut.expected).all()
    assert len(whole.expected) == hours
    assert ((whole.low <= whole.expected) & (whole.expected <= whole.high)).all()


def test_with_no_history_the_pattern_is_the_forecast():
    times, true, _ = town(2)
    found = forecast((times[:0], true[:0]), times[0], 48, ROME, pattern=(times, true))
    assert found.expected == pytest.approx(true)


def test_holidays_follow_the_time_zone():
    assert date(2026, 4, 25) in make_calendar(ROME.zone).holidays
    assert date(2026, 4, 25) not in make_calendar(ROME.zone, "none").holidays
    assert date(2026, 7, 1) in make_calendar(ROME.zone, more=[date(2026, 7, 1)]).holidays


def test_two_bursts_are_told_apart_and_a_repair_clears_one():
    watch, noise, counts = BurstWatch("zone", 1), np.random.default_rng(0), []
    for k in range(24 * 16):
        usual = 30 + 15 * np.sin(k * np.pi / 12)
        leaks = 6 * (k >= 200) + 10 * (280 <= k < 340)
        watch.add(
            Hour(
                MONDAY + 60 * k * MINUTE,
                k % 24,
                k // 24 % 7 > 4,
                usual + leaks + noise.normal(),
                usual,
            )
        )
        counts.append([round(burst.size_lps) for burst in watch.bursts])
    assert counts[199] == []
    assert counts[205] == counts[-1] == [pytest.approx(6, abs=1)]
    assert counts[285] == [pytest.approx(6, abs=1), pytest.approx(10, abs=2)]


def test_the_plant_follows_a_setpoint_only_while_the_heartbeat_runs(net3):
    model = Model(net3, bypasses={"335": "330"})
    plant = SimulatedPlant(model, MONDAY + 180 * MINUTE, UTC, PlantMismatch(), fallback_s=600)
    speed = [replace(SPEED, element="10")]
    with plant.plc("10") as plc:
        plc.setpoint = 0
    assert plant.read(speed) == {"speed": 1}  # the file's timer started it at 01:00
    with plant.plc("10") as plc:
        plc.heard = plant.now
    plant.advance(plant.now + 10 * MINUTE)
    assert plant.read(speed) == {"speed": 0}
    plant.advance(plant.now + 5 * MINUTE)
    assert plant.read(speed) == {"speed": 1}


def test_readings_that_arrive_late_still_count(hill):
    twin = Twin(Model(hill, zones={"all": ["village", "farm"]}), [LEVEL], Calendar())
    for k in range(10):
        estimate = twin.update(
            MONDAY + k * MINUTE, {"level": (MONDAY + (k - 3) * MINUTE, 3 - k / 1000)}
        )
    assert "level" in estimate.residuals


def test_a_status_shuts_any_link_and_leaves_an_open_valve_regulating():
    text = (
        HILL.read_text()
        .replace("lane    village", "lane gate")
        .replace("[RESERVOIRS]", "gate 20 0\n[RESERVOIRS]")
    )
    network = parse_network(
        text.replace("[PUMPS]", "[VALVES]\nprv village gate 100 PRV 25 0\n[PUMPS]")
    )
    twin, prv = Twin(Model(network), [], Calendar()), network.links["prv"]
    for k, (status, position) in enumerate([(FULLY_OPEN, 25), (0, 0), (FULLY_OPEN, 25)]):
        estimate = twin.update(MONDAY + k * MINUTE, {}, [Switch(MONDAY + k * MINUTE, prv, status)])
        assert estimate.positions["prv"] == pytest.approx(position)
    assert estimate.pressures_m[network.nodes["gate"]] == pytest.approx(25, abs=0.01)
