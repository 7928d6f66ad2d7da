"""Lives some recorded hours again with the service in control, on a plant in the same process.

Nothing of the site's own connections is used, so nothing can reach the field.
"""

from __future__ import annotations

import asyncio
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path

from connectors.field import Connector, Reading, Write
from ops_service.live.clock import Clock
from ops_service.live.service import Service
from ops_service.planning import default_budgets
from ops_service.rehearsal.field_servers import Field
from ops_service.rehearsal.meter import Meter
from ops_service.site.schema.connectors import ConnectorKeys
from ops_service.site.schema.service import TagKeys, TagMeasure
from ops_service.site.schema.tariff import TariffKeys
from ops_service.site.site import Site
from simulator_twin.arrays import Floats
from simulator_twin.estimation.sensors import POSITIONS, Sensor
from simulator_twin.network.model import Model
from simulator_twin.plant.recorded_plant import RecordedPlant

STEP_S = 300
LINK = "rerun"


@dataclass
class Rerun:
    meter: Meter
    times: list[datetime] = field(default_factory=list)
    levels_m: list[Floats] = field(default_factory=list)
    energy_costs: list[float] = field(default_factory=list)
    """Since the start."""
    steps_in_control: int = 0
    evaluations: list[int] = field(default_factory=list)
    """Of each plan."""


class _DirectLink(Connector):
    """The service's connector and the plant's server in one."""

    def __init__(self, plant: Field, deliver: Callable[[Reading], None], clock: Clock) -> None:
        super().__init__(LINK, deliver, clock)
        self._field, self.connected, self.problem = plant, True, None
        plant.servers = {LINK: self}

    async def _session(self) -> None:
        await asyncio.Event().wait()

    async def publish(self, readings: list[Reading]) -> None:
        for reading in readings:
            self._deliver(reading)

    async def write(self, write: Write) -> None:
        if self._field.receive(write.tag, write.value):
            await self._field.publish()


def wired_site(site: Site, model: Model, sensors: Sequence[Sensor], seconds: float | None) -> Site:
    """With the record's gauges, a level for each tank, and tags to command all that may be."""
    keys = site.keys
    wanted: list[tuple[TagMeasure, str]] = [("level", tank.id) for tank in site.network.tanks]
    pumps = {pump.id for pump in site.network.pumps}
    wanted += [
        (s.measure, s.element)
        for s in sensors
        if s.measure not in POSITIONS or s.element not in pumps
    ]
    wanted += [("speed", pump.id) for pump in site.network.pumps]
    wanted += [(each, pump) for pump in site.pump_rules for each in ("speed_setpoint", "heartbeat")]
    valves = dict.fromkeys([*keys.pumps.valves, *(keys.pressure.valves if keys.pressure else ())])
    wanted += [
        (each, valve)
        for valve in valves
        if not keys.connectors or site.tag_for("valve_setpoint", valve)
        for each in ("valve_position", "valve_setpoint", "heartbeat")
    ]
    tags = {
        f"tag{k}": TagKeys(measure=measure, element=element, connector=LINK, address=f"tag{k}")
        for k, (measure, element) in enumerate(dict.fromkeys(wanted))
    }
    dispatch = {
        "mode": "automatic",
        "writable": [name for name, tag in tags.items() if tag.is_written],
        "max_data_age_seconds": 4 * STEP_S,
        "confirm_seconds": 4 * STEP_S,
    }
    evaluations = keys.planning.evaluations or default_budgets.assessment_evaluations(
        site.network, bool(keys.pressure and keys.pressure.valves)
    )
    planning = {
        "seconds": seconds,
        "evaluations": None if seconds else evaluations,
        "workers": 1,
        "cluster": None,
    }
    changes = {
        "tags": tags,
        "connectors": {LINK: ConnectorKeys(url="mqtt://127.0.0.1")},
        "dispatch": keys.dispatch.model_copy(update=dispatch),
        "planning": keys.planning.model_copy(update=planning),
        "twin": keys.twin.model_copy(
            update={"every_seconds": STEP_S, "learn": False, "find_leaks": False}
        ),
        "tariff": TariffKeys(
            hourly=keys.tariff.hourly,
            surcharge_per_kwh=keys.tariff.surcharge_per_kwh,
            peak_charge_per_kw=site.tariff.peak_charge_per_kw,
        ),
        "webhooks": {},
        **dict.fromkeys(("influxdb", "rotation", "response", "incident")),
    }
    keys = keys.model_copy(update=changes)
    model = replace(
        model, supply_zones={}, isolators=keys.isolating_valves, hydrants=(), household_hours=0
    )
    return replace(site, keys=keys).with_model(model)


async def rerun(
    site: Site, plant: RecordedPlant, end: datetime, on_step: Callable[[], None]
) -> Rerun:
    """`site` comes from `wired_site`."""
    world = Field(site, plant.now, plant)
    found = Rerun(world.meter)
    with tempfile.TemporaryDirectory() as folder:
        service = Service(
            site,
            Path(folder),
            lambda: plant.now,
            monotonic=lambda: plant.now.timestamp(),
            connect=lambda _, deliver, clock: {LINK: _DirectLink(world, deliver, clock)},
        )
        service.settle_s = 1e-9  # a read-back comes with its write
        async with service.running(by_itself=False):
            await world.publish()
            while (before := plant.now) < end:
                await service.attempt(service.react)
                found.steps_in_control += service.dispatcher.is_in_control
                await world.advance(min(before + timedelta(seconds=STEP_S), end))
                if plant.now.hour != before.hour:
                    await service.on_the_hour()
                found.times.append(plant.now)
                found.levels_m.append(plant.levels_m())
                found.energy_costs.append(float(world.meter.energy_cost))
                on_step()
            found.evaluations = [each.plan.evaluations for each in service.store.plans.latest(-1)]
    return found
