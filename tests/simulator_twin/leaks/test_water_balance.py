from datetime import UTC, timedelta
from zoneinfo import ZoneInfo

import pytest

from simulator_twin.demand.calendar import Calendar
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.leaks.balance.water_balance import WaterBalance
from simulator_twin.leaks.districts import find_districts
from simulator_twin.leaks.samples import Sampler
from simulator_twin.network.inp import parse_network
from simulator_twin.network.model import Model
from simulator_twin.plant.simulated_plant import PlantMismatch, SimulatedPlant
from tests.support.basics import DATA, MONDAY

NETWORK = parse_network((DATA / "two_tanks.inp").read_text())
LIFT, TRANSFER = Sensor("a", "flow", "lift", 0.05), Sensor("b", "flow", "transfer", 0.05)
HIGH, LOW = Sensor("c", "level", "high", 0.001), Sensor("d", "level", "low", 0.001)


@pytest.mark.parametrize(
    ("sensors", "meters"),
    [
        ([LIFT, TRANSFER, HIGH, LOW], [{"transfer": 1}, {"lift": 1, "transfer": -1}]),
        ([LIFT, HIGH, LOW], [{"lift": 1}]),
        ([TRANSFER, HIGH, LOW], [{"transfer": 1}]),
        ([LIFT, TRANSFER, HIGH], [{"lift": 1, "transfer": -1}]),
        ([LIFT, HIGH], []),
        ([HIGH, LOW], []),
    ],
)
def test_a_district_has_all_its_flows_and_tanks_measured(sensors, meters):
    assert [each.meters for each in find_districts(Model(NETWORK), sensors)] == meters


def test_a_district_is_named_by_any_of_its_nodes():
    districts = find_districts(Model(NETWORK), [LIFT, TRANSFER, HIGH, LOW], {"district1": "high"})
    assert [each.name for each in districts] == ["district2", "district1"]


def days_of(zone, is_lost=lambda hour: False):
    model, sensors = Model(NETWORK), [LIFT, TRANSFER, HIGH, LOW]
    plant = SimulatedPlant(model, MONDAY, UTC, PlantMismatch(0, 0, 0))
    balance = WaterBalance(NETWORK, sensors, find_districts(model, sensors), Calendar(zone))
    sampler, days = Sampler(NETWORK, sensors, find_districts(model, sensors)), []
    for step in range(12 * 50):
        plant.advance(MONDAY + timedelta(minutes=5 * step))
        if not is_lost(step / 12):
            readings = {name: (plant.now, value) for name, value in plant.read(sensors).items()}
            days.append(balance.add(sampler.sample(plant.now, readings, {}, [])))
    return list(filter(None, days))


@pytest.mark.parametrize("zone", [UTC, ZoneInfo("Asia/Kolkata")])
def test_what_a_tank_gains_is_not_taken_for_use(zone):
    day = days_of(zone)[1]
    assert day.used_lps == pytest.approx([10, 6], abs=0.3)
    assert day.night_lps == pytest.approx([10, 6], abs=1.5)
    assert day.end_s - day.start_s == 86_400


def test_a_night_that_was_not_seen_has_no_figure():
    day = days_of(UTC, lambda hour: 25 < hour < 28)[1]
    assert day.night_lps == pytest.approx([float("nan")] * 2, nan_ok=True)
    assert day.used_lps == pytest.approx([10, 6], abs=0.3)
