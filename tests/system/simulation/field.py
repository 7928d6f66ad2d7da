"""The simulated plant behind in-process connectors, with its faults and a log of what crossed.

| Fault | Target | What happens |
|---|---|---|
| trip, hand | pump | It stops, or is switched the other way by hand; `available` shows 0 |
| dry | pump | Its discharge is shut: the motor obeys, and no water moves |
| stuck | valve, hydrant | It stays where it is |
| local_latch | valve | Somebody sets its latch at the PLC, and clears it afterwards |
| burst | | The demand doubles |
| bad_quality, sentinel | tag | It reads 0 with bad quality, or -32768 with good |
| silent, frozen | tag, connector | Nothing arrives, or the last reading again with its old stamp |
| frozen_gateway | connector | The last values, the watchdog's too, arrive with new stamps |
| plc_clock_back | connector | Its stamps are 45 minutes behind |
| link_down, power_cycle | connector | No link. A PLC starts timed out, with its setpoints at 0 |
| write_refused, write_lost, write_unacknowledged, write_hung | tag, connector | See `Link.write` |
"""

import asyncio
from collections import defaultdict, deque
from dataclasses import dataclass
from dataclasses import field as default
from datetime import timedelta

from connectors.field import Connector, Reading, WriteError
from ops_service.rehearsal.field_servers import Field
from ops_service.site.problems.valves import valve
from simulator_twin.estimation.screening import MAX_SKEW_S
from simulator_twin.network.elements import FULLY_OPEN
from tests.system.simulation.sites import REPORTS_CHANGES_ONLY

SENTINEL = -32768.0
PLC_CLOCK_BACK_S = 2700
HANG_S = 0.5
"""Of the event loop's time."""
OUTAGES = ("link_down", "power_cycle")
WRITE_FAULTS = ("write_refused", "write_lost", "write_unacknowledged", "write_hung")
DEVICE_FAULTS = ("trip", "hand", "stuck")


@dataclass(frozen=True)
class Written:
    at_s: int
    tag: str
    value: float
    arrived: bool
    acknowledged: bool
    registers: dict = default(repr=False)
    """The PLCs' setpoints as it found them."""
    loop_s: float = default(repr=False)
    """When it began, by the event loop's time."""


class Link(Connector):
    """Both the service's connector and the field's server."""

    def __init__(self, name, deliver, clock, field):
        super().__init__(name, deliver, clock)
        self.reports_changes_only = self.keeps_order = REPORTS_CHANGES_ONLY[name]
        self._field, self._reported = field, {}

    async def _session(self):
        await asyncio.Event().wait()

    async def publish(self, readings):
        self.connected = not self._field.faults_on(self.name, *OUTAGES)
        self.problem = None if self.connected else "the link is down"
        if not self.connected:
            self._reported.clear()
            return
        for reading in readings:
            news = reading.value, reading.quality
            if not self.reports_changes_only or self._reported.get(reading.tag) != news:
                self._reported[reading.tag] = news
                self._deliver(reading)

    async def write(self, write):
        """A refused write fails, a lost one only seems to succeed, and an unacknowledged one only
        seems to fail. A hung one fails late.
        """
        field = self._field
        if field.links.get(self.name) is not self:
            raise WriteError("the service has been killed")
        faults = field.faults_on(write.tag, *WRITE_FAULTS)
        is_up = not field.faults_on(self.name, *OUTAGES)
        arrived = is_up and not faults - {"write_unacknowledged"}
        acknowledged = is_up and not faults - {"write_lost"}
        now_s, registers = field.clocks.true_s, dict(field.registers)
        loop_s = asyncio.get_running_loop().time()
        field.take(Written(now_s, write.tag, write.value, arrived, acknowledged, registers, loop_s))
        if "write_hung" in faults:
            await asyncio.sleep(HANG_S)
        if not acknowledged:
            raise WriteError("no answer from the PLC")


class FaultyField(Field):
    def __init__(self, site, layout, clocks, level_m):
        super().__init__(site, clocks.true())
        self.layout, self.clocks, self.tamper = layout, clocks, self._spoil
        for tank in layout.feeders:
            self.plant.set_level(tank, level_m)
        self.faults = {}
        """Those in force, with the true time at which each ends."""
        self.log = []
        self.truth = {}
        """By tag: what a sound instrument read at the last scan."""
        self.believable = defaultdict(lambda: deque(maxlen=40))
        """By tag: the true times and values of the scans that reached the service unspoilt."""
        self.spoilt_s = dict.fromkeys(layout.read_tags, float("-inf"))
        """By tag: when a scan last failed to reach it unspoilt, on a clock like its own."""
        self.registers, self.plcs = {}, {}
        """By device: its PLC's setpoint as it was written, and that PLC."""
        for device in layout.values:
            with self.plant.plc(device.id, device.kind == "hydrant") as plc:
                self.plcs[device] = plc
        self._last_sent = {}
        self._faulty = set()
        """The tags whose last reading was bad or missing. A source that freezes shows them as bad."""
        self._heard = set()
        """The tags that have reached the service since it started."""

    @property
    def links(self):
        return self.servers

    def connect(self, site, deliver, clock):
        self.servers = {name: Link(name, deliver, clock, self) for name in site.keys.connectors}
        self._heard.clear()
        return dict(self.servers)

    def disconnect(self):
        self.servers = {}

    def faults_on(self, target, *kinds):
        """A tag also has those of its connector."""
        if not self.faults:
            return set()
        targets = (target, self.layout.tags.get(target, [target])[-1])
        return {f.kind for f in self.faults if f.kind in kinds and f.target in targets}

    @property
    def has_moved(self):
        return self._moved.is_set()

    async def publish(self):
        self._moved.clear()
        await super().publish()

    def move_on(self):
        self.plant.advance(self.clocks.true())
        for fault in [f for f, end_s in self.faults.items() if end_s <= self.clocks.true_s]:
            del self.faults[fault]
            self._switch(fault, on=False)

    def begin(self, fault):
        self.faults[fault] = self.clocks.true_s + 60 * fault.minutes
        self._switch(fault, on=True)

    def take(self, written):
        self.log.append(written)
        measure, element, _ = self.layout.tags[written.tag]
        kept = [self.plcs[device] for device in self.layout.covered_by(written.tag)]
        if written.arrived and kept and all(plc.remote for plc in kept):
            for plc in kept:  # such a heartbeat moves nothing, so the plant need not be scanned
                plc.hear(written.value, self.plant.now)
        elif written.arrived:
            self.receive(written.tag, written.value)
            if measure.endswith("setpoint"):
                self.registers[self.layout.device(element)] = written.value

    def value(self, device):
        """What it really does, in the unit of its orders."""
        if device.kind == "hydrant":
            return self.plant.hydrants_lps().get(device.id, 0.0)
        position = self.plant.positions()[device.id]
        return position if device.kind == "pump" else valve(self.site, device.id).shown(position)

    def send_crew(self, device, value):
        """A crew that opens an actuated valve also clears its latch, and leaves it in remote."""
        self.work_by_hand(device, value)
        is_actuated = self.layout.setpoint(device) or self.layout.latch(device)
        if is_actuated and bool(value) == (device.kind == "valve"):
            with self.plant.plc(device.id, device.kind == "hydrant") as plc:
                plc.by_hand, plc.latched = None, False

    def _switch(self, fault, on):
        if fault.kind == "burst":
            self.plant.extra_demand[:] = bool(self.faults_on("", "burst"))
        elif fault.kind == "power_cycle":
            for device in self.layout.remote:
                if self.layout.connector(self.layout.setpoint(device)) == fault.target:
                    with self.plant.plc(device.id, device.kind == "hydrant") as plc:
                        plc.heard, plc.setpoint = None, 0.0
                    self.registers[device] = 0.0
        elif fault.kind == "dry":
            pipe = self.site.network.links[f"{fault.target}_discharge"]
            is_shut = self.faults_on(fault.target, "dry")
            self.plant._engine.set_position(pipe, 0.0 if is_shut else FULLY_OPEN)
        elif fault.kind == "local_latch":
            self._latch_locally(fault, on)
        elif fault.kind in DEVICE_FAULTS:
            device = self.layout.device(fault.target)
            now = (
                self.plant.hydrants_lps() if device.kind == "hydrant" else self.plant.positions()
            ).get(device.id, 0.0)
            with self.plant.plc(device.id, device.kind == "hydrant") as plc:
                if on:
                    plc.hand = {"trip": 0.0, "hand": float(not now), "stuck": now}[fault.kind]
                elif not self.faults_on(device.id, *DEVICE_FAULTS):
                    plc.hand = None

    def _latch_locally(self, fault, on):
        """Whoever set it leaves it set if the service has set it too."""
        tag = self.layout.tag(fault.target, "isolation")
        ours = next((w.value for w in reversed(self.log) if w.tag == tag and w.arrived), 0)
        with self.plant.plc(fault.target) as plc:
            plc.latched = on or (plc.latched and bool(ours))

    def _spoil(self, reading):
        tag, value, clocks = reading.tag, reading.value, self.clocks
        measure, element, _ = self.layout.tags[tag]
        if measure == "available" and self.faults_on(element, *DEVICE_FAULTS):
            value = 0.0
        self.truth[tag] = value
        faults = self.faults_on(
            tag, "bad_quality", "sentinel", "silent", "frozen", "frozen_gateway", *OUTAGES
        )
        error_s = clocks.field_error_s - PLC_CLOCK_BACK_S * bool(
            self.faults_on(tag, "plc_clock_back")
        )
        at, last = reading.at + timedelta(seconds=error_s), self._last_sent.get(tag)
        if faults or error_s != clocks.service_error_s or not self.links:
            self.spoilt_s[tag] = clocks.true_s
        if not faults:
            self._faulty.discard(tag)
            self._last_sent[tag] = sent = Reading(tag, value, at)
            if self.links:
                self.believable[tag].append((clocks.true_s, value))
                self._heard.add(tag)
            return sent
        if faults & {"silent", *OUTAGES}:
            self._faulty.add(tag)
            return None
        if "frozen" in faults and tag not in self._faulty:
            if last and self.links and tag not in self._heard:
                self._heard.add(tag)  # its first message may bear what a stepped clock now shows
                age_s = (clocks.service() - last.at).total_seconds()
                if clocks.service_error_s and -MAX_SKEW_S <= age_s < PLC_CLOCK_BACK_S:
                    self.believable[tag].append((clocks.true_s - max(age_s, 0), last.value))
            return last
        if "frozen_gateway" in faults and tag not in self._faulty:
            if last and tag not in self._heard:  # it has yet to see the watchdog stand still
                self.believable[tag].append((clocks.true_s, last.value))
                self._heard.add(tag)
            return last and Reading(tag, last.value, at)
        self._faulty.add(tag)
        is_sentinel = "sentinel" in faults and "bad_quality" not in faults
        return Reading(tag, SENTINEL, at) if is_sentinel else Reading(tag, 0.0, at, "bad")
