"""`serve` as a real process, behind relays, on a clock that the test moves.

Run as a module, it is the `waterops` command with that clock: CLOCK_FILE ARGUMENTS...
"""

import asyncio
import contextlib
import json
import mmap
import struct
import subprocess
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx

from tests.support.basics import ROOT

STEP = timedelta(minutes=10)
PATIENCE_S = 60
PLANNED = {"lift", "east_inlet", "south_inlet"}


def open_clock(path):
    with Path(path).open("r+b") as file:
        return mmap.mmap(file.fileno(), 8)


class FaultRig:
    """The plant is in this process. Its pump and latches are on OPC UA, and its valves on MQTT."""

    def __init__(self, folder, start, mosquitto, influxdb, seed):
        from ops_service.rehearsal.demo_networks import town
        from ops_service.rehearsal.field_servers import Field
        from ops_service.rehearsal.site_file import write_rehearsal_site
        from ops_service.site.load import load_site

        self.folder, self.mosquitto, self.influxdb, self.database = (
            folder,
            mosquitto,
            influxdb,
            f"faults{seed}",
        )
        place = town(watched=True)
        tags = [
            t._replace(connector="outstations") if t.element.endswith("inlet") else t
            for t in place.tags
            if t.kind != "node"
        ]
        keys = {
            "timezone": "Europe/Rome",
            "planning": {"evaluations": 25, "workers": 1},
            "influxdb": {"url": influxdb.url, "database": self.database},
            "connectors": {"outstations": {"url": f"mqtt://127.0.0.1:{mosquitto.port}"}},
        }
        self.path = write_rehearsal_site(
            replace(place, tags=tuple(tags)), folder, seed, STEP.seconds, keys
        )
        self.site = load_site(self.path)
        self.field, self.skew = Field(self.site, start), timedelta(0)
        self.field.tamper = lambda reading: replace(reading, at=reading.at + self.skew)
        (folder / "clock").write_bytes(bytes(8))
        self._clock, self.process, self.relays = open_clock(folder / "clock"), None, {}
        self.writes, self.on_write, self.history = [], None, []
        self.excused = None
        receive = self.field.receive

        def spy(name, raw):
            self.writes.append((self.now, name, raw))
            if self.on_write:
                self.on_write(name)
            receive(name, raw)

        self.field.receive = spy

    @property
    def now(self):
        return self.field.plant.now

    @contextlib.asynccontextmanager
    async def running(self):
        from tests.support.peers import Relay

        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(self.field.running())
            self.field.servers["outstations"]._now = lambda: self.now + self.skew
            text = self.path.read_text()
            for name, keys in self.site.keys.connectors.items():
                relay = self.relays[name] = await stack.enter_async_context(
                    Relay(int(keys.url.rpartition(":")[2]))
                )
                text = text.replace(keys.url, f"{keys.url.rpartition(':')[0]}:{relay.port}")
            (self.folder / "served.toml").write_text(text)
            stack.callback(self.kill)
            await self.start()
            yield self

    async def start(self):
        self.set_clock()
        command = [
            sys.executable,
            "-m",
            "tests.support.fault_rig",
            self.folder / "clock",
            "serve",
            self.folder / "served.toml",
            "--port",
            "0",
        ]
        with (self.folder / "log").open("a") as log:
            self.process = await asyncio.to_thread(
                subprocess.Popen,
                command,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                cwd=ROOT,
            )
        address = (await asyncio.to_thread(self.process.stdout.readline)).strip()
        self.api = httpx.AsyncClient(base_url=f"{address}api/v1", trust_env=False, timeout=60)

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()

    def set_clock(self):
        self._clock[:] = struct.pack("d", (self.now + self.skew).timestamp())

    async def get(self, path, **query):
        answer = await self.api.get(path, params=query)
        assert answer.is_success, answer.text
        return answer.json()

    async def step(self, count=1, pause_s=0.12):
        """Moves the plant and the clock on, and gives the service a moment; longer while it plans."""
        for _ in range(count):
            self.field.meter.add(self.field.plant.advance(self.now + STEP))
            self.set_clock()
            await self.field.publish()
            await asyncio.sleep(pause_s)
            with contextlib.suppress(httpx.TransportError):
                await self.until(lambda state: not state["planning"])
            self.history.append(
                (self.now, self.field.plant.positions(), self.field.plant.setpoints())
            )

    async def until(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not condition(state := await self.get("/state")):
            assert time.monotonic() < deadline, json.dumps(state["problems"])
            await asyncio.sleep(0.05)
        return state

    async def recovered(self):
        """Waits until all is in hand again. Returns how many real seconds that took."""
        began = time.monotonic()
        await self.until(lambda state: all(each["connected"] for each in state["connectors"]))
        while True:
            await self.step()
            problems = [
                p
                for p in (await self.get("/state"))["problems"]
                if not (self.excused and self.excused in p)
            ]
            if not problems and set(self.field.plant.setpoints()) >= PLANNED:
                return time.monotonic() - began
            assert time.monotonic() < began + PATIENCE_S, (problems, self.field.plant.setpoints())


def serve_on_the_clock():
    from ops_service import cli
    from ops_service.live import clock

    shared = open_clock(sys.argv.pop(1))
    clock.wall_clock = lambda: datetime.fromtimestamp(struct.unpack("d", shared[:])[0], UTC)
    clock.monotonic_clock = None  # this clock goes in strides, so its steps are told by their size
    from ops_service.live import service

    service.TICK_S = 0.04
    cli.main()


if __name__ == "__main__":
    serve_on_the_clock()
