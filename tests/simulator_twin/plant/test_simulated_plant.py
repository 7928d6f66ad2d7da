from datetime import UTC, timedelta

from simulator_twin.estimation.sensors import Sensor
from simulator_twin.network.model import Model
from simulator_twin.plant.simulated_plant import PlantMismatch, SimulatedPlant
from tests.support.basics import MONDAY

MINUTE = timedelta(minutes=1)


def test_the_plant_follows_a_setpoint_only_while_the_heartbeat_runs(net3):
    model = Model(net3, bypasses={"335": "330"})
    plant = SimulatedPlant(model, MONDAY + 180 * MINUTE, UTC, PlantMismatch(), fallback_s=600)
    speed = [Sensor("speed", "speed", "10")]
    with plant.plc("10") as plc:
        plc.setpoint = 0
    assert plant.read(speed) == {"speed": 1}  # the file's timer started it at 01:00
    with plant.plc("10") as plc:
        plc.heard = plant.now
    plant.advance(plant.now + 10 * MINUTE)
    assert plant.read(speed) == {"speed": 0}
    plant.advance(plant.now + 5 * MINUTE)
    assert plant.read(speed) == {"speed": 1}
