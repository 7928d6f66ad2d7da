"""A learner that follows a simulated plant, which may change on the way."""

from dataclasses import replace
from datetime import UTC, timedelta

from simulator_twin.demand.calendar import Calendar
from simulator_twin.estimation.sensors import USUAL_NOISE, Sensor
from simulator_twin.estimation.tracker import Switch
from simulator_twin.estimation.twin import Twin
from simulator_twin.learning.learner import Learner
from simulator_twin.network.graph.topology import find_zones
from simulator_twin.network.inp import parse_network
from simulator_twin.network.model import Model
from simulator_twin.plant.simulated_plant import PlantMismatch, SimulatedPlant
from tests.support.basics import DATA, MONDAY

STEP = timedelta(minutes=15)
DISTRICT_GAUGES = (
    "hill level, lift flow, lift power, outlet pressure, north pressure, south pressure"
)


def model_of(name):
    return model_of_text((DATA / name).read_text())


def model_of_text(text):
    network = parse_network(text)
    return Model(network, zones=find_zones(network))


def gauges(text):
    """Each is named as it is written, as `ELEMENT MEASURE`."""
    pairs = [each.split() for each in text.split(", ")]
    return [Sensor(f"{e} {measure}", measure, e, USUAL_NOISE[measure]) for e, measure in pairs]


def changed(model, areas=(), shut=(), **fields):
    network = model.network.with_tank_areas(dict(areas)).with_pipes_shut(shut)
    return replace(model, network=network, **fields)


class Study:
    def __init__(self, model, sensors, truth=None, seed=1):
        self.sensors, self.spoil = sensors, lambda values: None
        self.twin = Twin(model, sensors, Calendar())
        self.learner, self._mismatch = Learner(self.twin, {}), PlantMismatch(seed, 0.05, 0.05)
        self.plant = SimulatedPlant(truth or model, MONDAY, UTC, self._mismatch)
        self._speeds = [Sensor(pump.id, "speed", pump.id) for pump in model.network.pumps]
        self._seen = {}
        self.blamed, self.pauses = set(), set()

    def become(self, truth):
        """The plant changes, with its levels and pumps as they are."""
        old, self.plant = self.plant, SimulatedPlant(truth, self.plant.now, UTC, self._mismatch)
        for tank, level_m in zip(truth.network.tanks, old.levels_m(), strict=True):
            self.plant.set_level(tank.id, level_m)

    def run(self, hours):
        plant, links = self.plant, self.plant.network.links
        for _ in range(round(hours * timedelta(hours=1) / STEP)):
            plant.advance(plant.now + STEP)
            speeds, values = plant.read(self._speeds), plant.read(self.sensors)
            self.spoil(values)
            switches = [
                Switch(plant.now, links[pump], speed)
                for pump, speed in speeds.items()
                if self._seen.get(pump) != speed
            ]
            readings, self._seen = {name: (plant.now, v) for name, v in values.items()}, speeds
            self.estimate = self.twin.update(plant.now, readings, switches)
            self.blamed |= self.estimate.suspects.keys() - self.estimate.doubted
            self.learner.note(self.estimate, readings, switches)
            self.pauses |= {self.learner.pause} - {None}
            if self.learner.is_due:
                self.learner.fit_now()
        return self

    def value(self, quantity, element):
        values = self.learner.values()
        return next(v for v in values if (v.quantity, v.element) == (quantity, element))

    def findings(self):
        return {(each.subject, each.kind, each.element) for each in self.learner.findings()}
