from datetime import UTC, timedelta

import numpy as np
import pytest

from simulator_twin.demand.calendar import Calendar
from simulator_twin.estimation.screening import Screen
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.estimation.tracker import Switch
from simulator_twin.estimation.twin import Twin
from simulator_twin.network.elements import FULLY_OPEN
from simulator_twin.network.inp import parse_network
from simulator_twin.network.model import Model
from simulator_twin.plant.simulated_plant import PlantMismatch, SimulatedPlant
from tests.support.basics import DATA, HILL, MONDAY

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


def test_a_valve_that_starts_shut_opens_at_the_setting_of_its_rule():
    network = parse_network((DATA / "two_tanks.inp").read_text())
    twin, opened = Twin(Model(network), [], Calendar()), network.links["transfer"]
    estimate = twin.update(MONDAY, {}, [Switch(MONDAY, opened, FULLY_OPEN)])
    assert estimate.flows_lps[opened] == pytest.approx(40)


def test_a_level_that_drifts_high_during_a_burst_is_still_left_out(hill):
    def spoil(hour, values):
        values["level"] += 0.4 * max(hour - 6, 0)

    sensors = [LEVEL, SENT, VILLAGE, OUTLET, Sensor("lifted", "flow", "lift", 0.2)]
    *_, (estimate, _) = follow(hill, sensors, 14, spoil, 0.6)
    assert "too high" in estimate.suspects["level"]
    assert not estimate.levels_measured[0]


def test_a_burst_beside_one_tank_is_not_blamed_on_a_level_gauge():
    network = parse_network((DATA / "two_tanks.inp").read_text())
    gauges = [Sensor(name, "level", name, 0.01) for name in ("high", "low")]
    moving = [SPEED, Sensor("transfer", "status", "transfer")]
    truth = Model(network, zones={"upper": ["upper"], "lower": ["lower"]})
    plant = SimulatedPlant(truth, MONDAY, UTC, PlantMismatch(3, 0.02, 0))
    twin = Twin(Model(network, zones={"all": ["upper", "lower"]}), gauges, Calendar())
    for step in range(12 * 20):
        plant.advance(MONDAY + 5 * step * MINUTE)
        plant.extra_demand[0] = 4.5 * (step >= 12 * 8)
        values = plant.read([*gauges, *moving])
        switches = [
            Switch(plant.now, network.links["lift"], values.pop("speed")),
            Switch(plant.now, network.links["transfer"], 40 * values.pop("transfer")),
        ]
        estimate = twin.update(plant.now, {k: (plant.now, v) for k, v in values.items()}, switches)
        assert estimate.suspects == {}
        assert estimate.levels_m == pytest.approx(plant.levels_m(), abs=0.15)
    assert twin.new_burst_zones() == {"all"}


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
