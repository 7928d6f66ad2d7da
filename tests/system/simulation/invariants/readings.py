"""Invariant 6: a stale, bad, out-of-range or frozen reading is neither shown nor relied on."""

from tests.system.simulation.invariants.check import Check

PAGE = 12


class Readings(Check):
    def __init__(self, world):
        super().__init__(world)
        self._is_awaited = False
        self._judged = set()

    def after_anything(self, written, wanted):
        self._is_awaited |= any(not write.tag.endswith("heartbeat") for write in written)

    def after_tick(self, written):
        for device in self.layout.values:
            tag, shown = self.layout.feedback(device), self.shown(device)
            if tag and not self.oracle.is_sound(tag):
                value = shown.speed if device.kind == "pump" else shown.value
                self.require(
                    6,
                    "only a believable reading shows as measured",
                    not shown.measured or self._was_read(device, value),
                    lambda d=device, v=value, t=tag: (
                        f"{d} shows {v}, and lately read {self.oracle.recent(t)}"
                    ),
                )
        for pump in self.layout.pumps:
            self._blame(pump)
        for tank in self.world.state.tanks:
            tag = self.layout.tag(tank.id, "level")
            if not self.oracle.is_sound(tag):
                # The estimate is made anew only at the twin's own pace.
                last_s = self.field.believable[tag][-1][0] if self.field.believable[tag] else -1e9
                limit_s = self.timing.max_age_s + self.timing.tick_s + self.timing.twin_s
                self.require(
                    6,
                    "only a believable reading shows as measured",
                    not tank.measured or self.now_s - last_s <= limit_s,
                    f"tank {tank.id} was last read {self.now_s - last_s} s ago",
                )

    async def between_events(self):
        await self.at_rest()

    async def at_rest(self):
        if not self._is_awaited:
            return
        commands = await self.world.read_commands(PAGE)
        self._is_awaited = any(command.outcome == "pending" for command in commands)
        for command in commands:
            if command.outcome != "pending" and command.id not in self._judged:
                self._judged.add(command.id)
                self._judge(command)

    def _blame(self, pump):
        oracle, shown = self.oracle, self.shown(pump)
        available, meter = self.layout.tag(pump.id, "available"), self.layout.meter(pump)
        if available and not oracle.is_sound(available):
            self.require(
                6,
                "only a believable reading shows a pump as in hand",
                shown.control != "in_hand" or oracle.may_be_unavailable(pump),
                lambda: f"{shown.why_local}, which lately read {oracle.recent(available)}",
            )
        if meter and not oracle.is_sound(meter) and not oracle.is_doubted(pump):
            self.require(
                6,
                "only a believable reading shows a pump as dry",
                "no water" not in (shown.why_local or ""),
                lambda: f"{shown.why_local}, and its flow is {self.field.truth[meter]:.1f} L/s",
            )

    def _judge(self, command):
        if command.outcome == "rejected":
            return
        device, value = self.layout.device(command.target), command.value
        if command.outcome != "confirmed":
            self.oracle.note_unanswered(device)
            self.world.give_ups += 1
        elif command.kind != "isolation" or value:  # a released valve may rightly stay shut
            value, tag = value * (command.kind != "isolation"), self.layout.feedback(device)
            self.require(
                6,
                "only a believable reading confirms a command",
                self._was_read(device, value),
                lambda: (
                    f"{device} is confirmed at {value:g}, and lately read {self.oracle.recent(tag)}"
                ),
            )

    def _was_read(self, device, value):
        readings = self.oracle.recent(self.layout.feedback(device))
        return any(self.oracle.reads_as(device, reading, value) for reading in readings)
