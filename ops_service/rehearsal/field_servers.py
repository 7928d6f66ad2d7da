"""Puts a simulated plant behind the servers and topics that a site file names."""

from __future__ import annotations

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from datetime import datetime
from typing import Protocol
from urllib.parse import urlsplit

from connectors.field import Reading
from connectors.mqtt.device import MqttPlc
from connectors.opcua.client import OpcUaSettings
from connectors.opcua.server import OpcUaPlc
from connectors.sparkplug.device import SparkplugPlc
from ops_service.live.clock import wall_clock
from ops_service.live.leaks.register import LeakRegister
from ops_service.planning.devices import Device
from ops_service.rehearsal.drill import Drill
from ops_service.rehearsal.meter import Meter
from ops_service.site.connections import connector_settings, is_for_rehearsal
from ops_service.site.errors import SiteError
from ops_service.site.problems.valves import valve
from ops_service.site.schema.service import QUALITY_MEASURES
from ops_service.site.site import Site
from ops_service.store.leak_records import LeakRecord
from simulator_twin.plant.simulated_plant import PlantMismatch, SimulatedPlant


class Server(Protocol):
    async def publish(self, readings: list[Reading]) -> None: ...


def make_plant(site: Site, start: datetime) -> SimulatedPlant:
    keys = site.keys.plant
    differences = PlantMismatch(keys.seed, keys.demand_error, keys.roughness_error)
    return SimulatedPlant(
        site.model, start, site.zone, differences, keys.fallback_seconds, site.keys.pumps.valves
    )


class Field:
    def __init__(self, site: Site, start: datetime, plant: SimulatedPlant | None = None) -> None:
        for name, keys in site.keys.connectors.items():
            for key, url in keys.urls.items():
                if not is_for_rehearsal(urlsplit(url).hostname or ""):
                    raise SiteError(
                        f"{site.path}: connectors.{name}.{key}: the simulated plant keeps to "
                        "loopback, so that its readings never reach a real system; "
                        "rehearse on a copy that uses 127.0.0.1"
                    )
        self.site, self.plant = site, plant or make_plant(site, start)
        self.meter, self.drill = Meter(site, self.plant), Drill()
        self.tamper: Callable[[Reading], Reading | None] = lambda reading: reading
        """Lets a drill spoil or drop readings on their way out."""
        self.writes: list[tuple[str, float]] = []
        """The latest, as they arrived."""
        self.published: dict[str, Reading] = {}
        self.servers: dict[str, Server] = {}
        self._sensors = [sensor for sensor in site.sensors if site.tags[sensor.name].keys.connector]
        self.water_available: float | None = None
        """What a tag of that measure reports."""
        self._scans = 0
        self._drives: dict[str, dict[str, float]] = {}
        """By pump that has a run command: what was last written to that and to its speed."""
        self._moved = asyncio.Event()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Field]:
        async with contextlib.AsyncExitStack() as stack:
            for name, keys in self.site.keys.connectors.items():
                server = self._server(name)
                try:
                    await server.start()
                except OSError as error:
                    raise SiteError(
                        f"{self.site.path}: connectors.{name}.url: cannot serve {keys.url}: {error}"
                    ) from None
                stack.push_async_callback(server.stop)
                self.servers[name] = server
            answering = asyncio.create_task(self._answer_writes())
            stack.callback(answering.cancel)
            await self.publish()
            yield self

    def _server(self, name: str) -> OpcUaPlc | MqttPlc | SparkplugPlc:
        settings = connector_settings(self.site, name)
        if isinstance(settings, OpcUaSettings):
            words = [tag for tag in settings.reads if self.site.tags[tag].keys.bit is not None]
            return OpcUaPlc(settings, self.receive, words)
        kind = SparkplugPlc if settings.sparkplug else MqttPlc
        return kind(settings, self.receive, lambda: self.plant.now)

    async def advance(self, until: datetime) -> None:
        self.meter.add(self.drill.advance(self.plant, until))
        await self.publish()

    async def keep_real_time(self) -> None:
        while True:
            await asyncio.sleep(self.site.keys.plant.scan_seconds)
            await self.advance(wall_clock())

    async def publish(self) -> None:
        self._scans += 1
        values, tags = self.plant.read(self._sensors), self.site.tags
        values |= {name: 1.0 for name, tag in tags.items() if tag.measure in ("available", "other")}
        values |= {
            name: self._scans % 30_000 for name, tag in tags.items() if tag.measure == "watchdog"
        }
        probes = {
            n: (t.measure, t.keys.element or "")
            for n, t in tags.items()
            if t.measure in QUALITY_MEASURES
        }
        values |= zip(probes, self.plant.probe(list(probes.values())), strict=True)
        positions, hydrants = self.plant.positions(), self.plant.hydrants_lps()
        for name, tag in tags.items():
            element = tag.keys.element or ""
            if tag.measure == "valve_position":
                values[name] = valve(self.site, element).shown(positions[element])
            elif tag.measure == "hydrant_flow":
                values[name] = hydrants.get(element, 0.0)
            elif tag.measure in ("auto", "fault"):
                values[name] = float(tag.measure == "auto" and not self.plant.is_in_hand(element))
            elif tag.measure == "water_available" and self.water_available is not None:
                values[name] = self.water_available
        exact = (Reading(name, raw, self.plant.now) for name, raw in self._raw(values).items())
        self.published = {reading.tag: reading for reading in map(self.tamper, exact) if reading}
        for name, server in self.servers.items():
            await server.publish(
                [r for r in self.published.values() if tags[r.tag].keys.connector == name]
            )

    def _raw(self, values: dict[str, float]) -> dict[str, float]:
        """As the field has them, with the bits of each status word put together."""
        raw, words = {}, defaultdict(list)
        for name, value in values.items():
            keys = (tag := self.site.tags[name]).keys
            is_toggle = tag.measure == "watchdog" and keys.bit is not None
            raw[name] = tag.to_field(value % 2 if is_toggle else value)
            if keys.bit is not None:
                words[keys.connector, keys.address, keys.index, keys.item, keys.value_path].append(
                    name
                )
        for names in words.values():
            raw |= dict.fromkeys(names, sum({raw[name] for name in names}))
        return raw

    def _drive(self, pump: str, measure: str, value: float) -> float | None:
        """The speed that a pump's run command and its speed setpoint amount to."""
        if self.site.tag_for("run_command", pump) is None:
            return value
        told = self._drives.setdefault(pump, {})
        told[measure], rules = value, self.site.pump_rules.get(pump)
        speed = told.get("speed_setpoint", rules.fastest if rules else 1.0)
        return None if "run_command" not in told else speed * bool(told["run_command"])

    def receive(self, name: str, raw: float) -> bool:
        """Takes a write, and returns whether it has moved anything."""
        tag, plant = self.site.tags[name], self.plant
        self.writes = [*self.writes[-999:], (name, raw)]
        before, element = (plant.positions(), plant.hydrants_lps()), tag.keys.element or ""
        value = max(round(tag.from_field(raw), 4), 0.0)
        for device in self.site.wiring.heartbeats.get(name, ()):
            with plant.plc(device.id, device.kind == "hydrant") as plc:
                plc.hear(raw, plant.now)
        if not tag.measure.endswith("heartbeat"):
            with plant.plc(element, tag.measure == "hydrant_setpoint") as plc:
                if tag.measure == "isolation":
                    plc.latched = value > 0
                elif tag.measure == "valve_setpoint":
                    plc.setpoint = valve(self.site, element).position(value)
                elif tag.measure == "hydrant_setpoint":
                    plc.setpoint = value
                else:
                    plc.setpoint = self._drive(element, tag.measure, value)
        if has_moved := (plant.positions(), plant.hydrants_lps()) != before:
            self._moved.set()
        return has_moved

    def work_by_hand(self, device: Device, value: float) -> None:
        """Does what a crew has been out to do."""
        with self.plant.plc(device.id, device.kind == "hydrant") as plc:
            plc.latched = plc.latched and not value  # to open it, they have to clear that
            plc.by_hand = (
                value if device.kind == "hydrant" else valve(self.site, device.id).position(value)
            )
        self._moved.set()

    def follow_repairs(self, leaks: LeakRegister) -> None:
        """From now on, does what crews say they have done. Only the right pipe's repair helps."""

        def follow(leak: LeakRecord | None = None, *_: str) -> None:
            shut = [link for each in leaks.current for link in each.shut_links]
            self.drill.shut_off(shut, self.plant.now)
            if leak and leak.pipe and leak.ending == "repaired":
                self.drill.burst(leak.pipe, 0, self.plant.now)

        leaks.on_news.append(follow)
        follow()

    async def _answer_writes(self) -> None:
        """A PLC reports a change when it happens, not at the next scan."""
        while await self._moved.wait():
            self._moved.clear()
            await self.publish()
