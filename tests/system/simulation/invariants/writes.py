"""Invariants 1, 2 and 9: each heartbeat and setpoint has its warrant, and goes out on time."""

import math
from dataclasses import dataclass

from tests.system.simulation.invariants.check import Check
from tests.system.simulation.oracle import ANY_RUNNING, is_near
from tests.system.simulation.sites import RAMP_PER_MINUTE

LONGEST_DELAY_S = 0.1


@dataclass
class Sent:
    at_s: int
    value: float
    is_lost: bool
    is_read_back: bool = False
    was_reached: bool = False
    """At any tick, even if it had left again before the moment came to rest."""


class Writes(Check):
    def __init__(self, world):
        super().__init__(world)
        self._sent = {}
        self._kept_s = {}
        """By device: when it last had a heartbeat."""

    def after_anything(self, written, wanted):
        for write in written:
            measure, element, _ = self.layout.tags[write.tag]
            self.require(2, "advisory writes nothing", self.world.may_write, lambda w=write: f"{w}")
            if measure.endswith("setpoint"):
                self._setpoint(self.layout.device(element), write, wanted)
            elif measure.endswith("heartbeat") and write.arrived:
                for device in self.layout.covered_by(write.tag):
                    self._heartbeat(device, write.registers.get(device), wanted[device])

    def after_tick(self, written):
        for device, sent in self._sent.items():
            reading = self.field.truth[self.layout.feedback(device)]
            sent.was_reached |= self.oracle.reads_as(device, reading, sent.value)
        hung = {w.tag for w in written if self.field.faults_on(w.tag, "write_hung")}
        for write in written if hung else ():
            devices = self.layout.covered_by(write.tag)
            if devices and not hung & {write.tag, *map(self.layout.setpoint, devices)}:
                late_s = write.loop_s - self.world.tick_began_s
                self.require(
                    9,
                    "a hung write delays no other heartbeat",
                    late_s <= LONGEST_DELAY_S,
                    f"{write.tag} waited {late_s:.1f} s for {sorted(hung)}",
                )

    async def at_rest(self):
        for device in self.layout.remote:
            shown, tag = self.shown(device), self.layout.feedback(device)
            if not self.is_beating(device):
                self.require(
                    1,
                    "own rules have a reason",
                    shown.why_local,
                    lambda d=device: f"{d} has no heartbeat, and no why_local",
                )
            held, sent = self.field.registers.get(device), self._sent.get(device)
            if (
                sent
                and self.oracle.is_sound(tag)
                and self.oracle.reads_as(device, self.field.truth[tag], sent.value)
            ):
                sent.is_read_back = True
            defies = self._note_defiance(device)
            # One tick to notice, the time for a read-back, and one tick to act on its absence.
            lasted_s = self.lasted_s(("defies", device), defies and self.is_beating(device))
            if sent and lasted_s >= 0:
                self.require(
                    5,
                    "a device that does not follow is given up",
                    lasted_s <= self.timing.confirm_s + 2 * self.timing.tick_s
                    or self.has_alarm(("pump", "device", "order", "isolation"), device.id),
                    f"{device} was sent {sent.value:g}, holds {held} and reads {self.field.truth[tag]:g}",
                )

    def _note_defiance(self, device):
        """Whether it is not where it was sent. If it has been there, the service may doubt it."""
        sent, tag = self._sent.get(device), self.layout.feedback(device)
        beat_s = self.world.beat_s.get(self.layout.heartbeat(device), -math.inf)
        defies = (
            self.now_s - beat_s <= self.timing.tick_s  # it may be given up at this very tick
            and sent is not None
            and self.oracle.is_sound(tag)
            and not self.oracle.reads_as(device, self.field.truth[tag], sent.value)
        )
        if defies and (sent.is_read_back or sent.was_reached):
            self.oracle.note_unanswered(device)
        return defies

    def _setpoint(self, device, write, wanted):
        self._note_defiance(device)
        values = wanted[device]
        self.require(
            2, "only a named device is written", values, f"{device} was sent {write.value:g}"
        )
        if values:
            self.require(
                2,
                "only a wanted value is written",
                any(is_near(device, write.value, v) for v in values)
                or self._is_ramp(device, write, values),
                f"{device} was sent {write.value:g}, and {values} is wanted",
            )
        if write.arrived or write.acknowledged:
            if device in self._sent and self._sent[device].value != write.value:
                self.lasted_s(("defies", device), False)
            self._sent[device] = Sent(write.at_s, write.value, not write.arrived)

    def _is_ramp(self, device, write, values):
        """A step toward the wanted speed, from one that the pump has or was last sent. Of a
        pump that shows only its status, and that its own rules may have started, that is 1.
        """
        if device.kind != "pump" or not write.value:
            return False
        tag, sent = self.layout.feedback(device), self._sent.get(device)
        origins = [sent.value] if sent else []
        has_lapsed = self.now_s - self._kept_s.get(device, -math.inf) > self.timing.tick_s
        if self.layout.measure(tag) == "speed" or has_lapsed:
            origins += self.oracle.recent(tag)
        return any(
            min(origin, aim) - 1e-6 <= write.value <= max(origin, aim) + 1e-6
            and abs(write.value - origin) <= RAMP_PER_MINUTE + 1e-6
            for origin in origins
            for aim in values
            if origin and aim and aim != ANY_RUNNING
        )

    def _heartbeat(self, device, held, values):
        self._kept_s[device] = self.now_s
        sent = self._sent.get(device)
        if sent and sent.is_lost:  # only the read-back can tell, and `at_rest` sees to that
            held = sent.value
        if held is not None and any(is_near(device, held, value) for value in values):
            rule, holds = "a heartbeat keeps the wanted value", True
        elif sent and not sent.is_read_back and self.now_s - sent.at_s <= self.timing.confirm_s:
            rule, holds = "a heartbeat awaits a read-back", held == sent.value and bool(values)
        elif device.kind == "pump" and values and held is not None:
            rule, holds = (
                "a heartbeat bridges a known wait",
                self._is_waiting(device, held, values, sent),
            )
        else:
            rule, holds = "a heartbeat keeps the wanted value", False
        self.require(
            1,
            rule,
            holds,
            lambda: f"the PLC of {device} holds {held}, and {values or 'own rules'} is wanted",
        )

    def _is_waiting(self, pump, held, values, sent):
        if held and any(values):  # a ramp takes a step a minute
            return sent is not None and self.now_s - sent.at_s < 60
        # The wait must keep the pump as it is, and not revive a setpoint that it has left.
        seen = self.oracle.recent(self.layout.feedback(pump))
        return self.oracle.must_wait(pump) and bool(seen) and bool(held) == bool(seen[0])
