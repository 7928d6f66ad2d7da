"""What the checks have in common."""


class Check:
    def __init__(self, world):
        self.world, self.layout, self.field = world, world.layout, world.field
        self.ledger, self.oracle, self.timing = world.ledger, world.oracle, world.timing
        self.require, self.lasted_s = world.verdicts.require, world.verdicts.lasted_s

    @property
    def now_s(self):
        return self.world.clocks.true_s

    def after_anything(self, written, wanted):
        """After each tick and each order. `wanted` has what was allowed before it or after."""

    def after_tick(self, written):
        """After each tick, with the writes of that tick."""

    async def between_events(self):
        """After an order or a start. With a stall or a stop next, this moment has no rest."""

    async def at_rest(self):
        """When the service has done all that it will at this moment."""

    async def at_end(self):
        """Of the history."""

    def shown(self, device):
        return self.world.shown[device.id]

    def tasks_for(self, device):
        return [task for task in self.world.state.tasks if task.target == device.id]

    def has_alarm(self, kinds, *subjects):
        return any(
            alarm.kind in kinds
            and not alarm.cleared
            and any(subject in alarm.subject.split() for subject in subjects)
            for alarm in self.world.state.alarms
        )

    def is_beating(self, device):
        """Each tick owes a heartbeat, so one that runs has been written at this moment."""
        return self.world.beat_s.get(self.layout.heartbeat(device)) == self.now_s
