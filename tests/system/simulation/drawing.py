"""Draws a history from a seed.

Each history uses only some kinds of event (swarm testing): with all of them at once, the service
would seldom be in control for long enough to go wrong.
"""

import random

from tests.system.simulation import events as e
from tests.system.simulation.field import WRITE_FAULTS
from tests.system.simulation.sites import LAYOUTS

MODES = ("advisory", "approve", "automatic")
CALM_MINUTES = 80
"""Nothing begins and no fault lasts in the last so many, so that control must come back."""
SPANS = ((300, 720), (300, 720), (300, 480), (60, 200))
"""The seconds between ticks, and the minutes of the history."""
SHORT_SPANS = (*[(300, 270)] * 5, (60, 120))
DAY, YEAR = 1440, 365 * 1440
CLOCK_STEPS = (10, 45, 180, 2 * DAY, 30 * DAY, YEAR)
STYLES = ("sensible", "all_off", "all_off", "all_on", "restless", "restless")


def draw(seed, is_short=False):
    rng = random.Random(seed)
    layout = LAYOUTS[rng.choice(sorted(LAYOUTS))]
    tick_s, minutes = rng.choice(SHORT_SPANS if is_short else SPANS)
    accounts = rng.random() < 0.5
    drawer = Drawer(rng, layout, accounts, minutes - CALM_MINUTES)
    kinds = [kind for kind in drawer.kinds() if rng.random() < 0.45] or [drawer.hold]
    events = []
    for _ in range(rng.randint(4, 10 if is_short else 18)):
        # Trouble comes in clusters, and the order of things within one tick matters.
        near = events and rng.random() < 0.45
        minute = rng.choice(events).minute + rng.choice([0, 0, 5, 10]) if near else None
        events += rng.choice(kinds)(rng.randrange(drawer.end) if minute is None else minute)
    events = sorted((x for x in events if x.minute < drawer.end), key=lambda x: x.minute)
    return e.History(
        seed,
        layout.name,
        tick_s,
        minutes,
        start_hour=rng.randrange(24),
        level_m=rng.choice([1.8, 2.2, 2.6, 3.2, 4.4]),
        mode=rng.choice([*MODES, *["automatic"] * 6]),
        planner="real" if rng.random() < 0.02 else rng.choice(STYLES),
        accounts=accounts,
        events=tuple(events),
    )


class Drawer:
    """Each kind gives the events of one small story that begins at a minute."""

    def __init__(self, rng, layout, accounts, end):
        self.rng, self.layout, self.accounts, self.end = rng, layout, accounts, end

    def kinds(self):
        kinds = [self.hold, self.hold, self.command, self.lift, self.mode, self.verdict]
        kinds += [self.device_fault, self.reading_fault, self.link_fault, self.write_fault]
        kinds += [self.planner, self.stall, self.clock_step, self.restart, self.burst]
        kinds += [self.starvation, self.hung_link]
        if any(map(self.layout.meter, self.layout.pumps)):
            kinds += [self.dry_pump]
        if self.layout.valves:
            kinds += [self.isolation, self.isolation, self.crew]
        if self.layout.name == "district":
            kinds += [self.contamination, self.contamination]
        return kinds

    def who(self):
        return self.rng.choice(
            ["person"] * 6 + ["token"] * 3 * self.accounts + ["viewer"] * self.accounts
        )

    def later(self, minute):
        return minute + self.rng.choice([0, 5, 10, 20, 45, 90])

    def aim(self):
        device = self.rng.choice(self.layout.pumps + list(self.layout.values))
        value = self.rng.choice([0, self.rng.choice(self.layout.values[device])])
        if self.rng.random() < 0.08:
            return self.rng.choice([("nowhere", 1), (device.id, 5000), (device.id, -1)])
        return device.id, value

    def hold(self, minute):
        minutes, delay = self.rng.choice([10, 30, 90, 240]), self.rng.choice([0, 0, 0, 20])
        return [e.Hold(minute, *self.aim(), minutes, self.who(), delay)]

    def command(self, minute):
        return [e.Command(minute, *self.aim(), self.rng.choice([5, 30, 120]), self.who())]

    def lift(self, minute):
        return [e.Lift(minute, self.rng.randrange(4), self.who())]

    def mode(self, minute):
        back = e.SetMode(self.later(minute), "automatic")
        return [e.SetMode(minute, self.rng.choice(MODES), self.who()), back][
            : self.rng.randint(1, 2)
        ]

    def verdict(self, minute):
        verdict = self.rng.choice(["approval", "approval", "rejection"])
        judge = e.JudgePlan(minute, verdict, self.who(), self.rng.choice([0, 0, 0, 1]))
        return [e.SetMode(minute, "approve")] * (verdict == "approval") + [judge]

    def isolation(self, minute):
        rng, valve = self.rng, self.rng.choice(self.layout.valves).id
        isolate = e.Isolate(minute, valve, self.who(), rng.choice(["holds", "holds", "commands"]))
        release = e.Isolate(
            self.later(minute), valve, self.who(), rng.choice(["holds", "commands"]), 0
        )
        lift = e.Lift(self.later(minute), rng.randrange(2), self.who())
        more = [release, *self.crew(self.later(minute)), lift, *self.crew(self.later(lift.minute))]
        if self.layout.tag(valve, "isolation"):
            more += self.fault(self.later(lift.minute), "local_latch", valve)
        if (tag := self.layout.feedback(self.layout.device(valve))) and rng.random() < 0.4:
            more += self.fault(minute, "stuck", valve)
            more += self.fault(minute, rng.choice(["bad_quality", "sentinel"]), tag)
        more = [event for event in more if rng.random() < 0.55]
        faults = [event for event in more if isinstance(event, e.Fault)]
        return [*faults, isolate, *(event for event in more if event not in faults)]

    def crew(self, minute):
        return [e.CloseTask(minute, self.rng.randrange(3), self.rng.random() < 0.85)]

    def contamination(self, minute):
        rng, approved = self.rng, minute + self.rng.choice([5, 10, 20])
        more = [
            e.Planner(minute, "slow"),
            e.ApproveStep(minute + 5, rng.random() < 0.5),
            e.ReportSample(approved - rng.choice([0, 1, 5]), "market"),
            e.ApproveProposal(approved, self.who()),
            e.ApproveProposal(self.later(approved)),
            *self.crew(self.later(approved)),
            e.CloseIncident(self.later(approved + 30), rng.random() < 0.7, self.who()),
        ]
        return [e.ReportSample(minute, "north"), *(x for x in more if rng.random() < 0.65)]

    def fault(self, minute, kind, target):
        minutes = min(self.rng.choice([5, 10, 30, 60, 150]), self.end - minute)
        return [e.Fault(minute, kind, target, minutes)]

    def device_fault(self, minute):
        device = self.rng.choice([d for d in self.layout.values if self.layout.feedback(d)])
        kinds = ["trip", "hand"] if device.kind == "pump" else ["stuck"]
        return self.fault(minute, self.rng.choice(kinds), device.id)

    def dry_pump(self, minute):
        pump = self.rng.choice([pump for pump in self.layout.pumps if self.layout.meter(pump)])
        run = e.Hold(minute, pump.id, 1.0, 60)
        return self.fault(minute, "dry", pump.id) + [run] * (self.rng.random() < 0.3)

    def reading_fault(self, minute):
        kind = self.rng.choice(["bad_quality", "sentinel", "frozen", "silent"])
        tags = [tag for tag in self.layout.read_tags if self.layout.measure(tag) != "watchdog"]
        if kind in ("frozen", "silent"):
            # Where only changes are reported, nothing can tell one such tag from a steady one.
            tags = [tag for tag in tags if self.layout.connector(tag) == "radio"]
        return self.fault(minute, kind, self.rng.choice(tags))

    def link_fault(self, minute):
        kinds = ["link_down", "link_down", "silent", "frozen", "power_cycle", "plc_clock_back"]
        kind, connector = self.rng.choice(kinds), self.rng.choice(self.layout.connectors)
        if self.rng.random() < 0.1:
            kind, connector = "frozen_gateway", "works"
        return self.fault(minute, kind, connector)

    def write_fault(self, minute):
        rng, layout = self.rng, self.layout
        target = rng.choice(rng.choice([layout.written_tags, layout.connectors]))
        return self.fault(minute, rng.choice(WRITE_FAULTS), target)

    def hung_link(self, minute):
        return self.fault(minute, "write_hung", self.rng.choice(self.layout.connectors))

    def starvation(self, minute):
        """All the feeders of a tank are held off."""
        feeders = self.rng.choice(list(self.layout.feeders.values()))
        return [e.Hold(minute, name, 0, 240, self.who()) for name in feeders]

    def burst(self, minute):
        return self.fault(minute, "burst", "")

    def planner(self, minute):
        style = self.rng.choice([*STYLES, "failing", "failing", "failing", "slow"])
        mended = e.Planner(min(self.later(minute), self.end - 1), self.rng.choice(STYLES))
        return [e.Planner(minute, style)] + [mended] * (style == "failing")

    def stall(self, minute):
        return [e.Stall(minute, self.rng.choice([5, 10, 20, 40]))]

    def step(self):
        return self.rng.choice(CLOCK_STEPS) * self.rng.choice([-1, 1])

    def clock_step(self, minute):
        step, follows = self.step(), self.rng.random() < 0.7
        back = e.ClockStep(self.later(minute), -step, follows)
        return [e.ClockStep(minute, step, follows), back][: self.rng.randint(1, 2)]

    def restart(self, minute):
        rng = self.rng
        step = self.step() if rng.random() < 0.3 else 0
        restart = e.Restart(
            minute,
            down_minutes=rng.choice([0, 0, 5, 40]),
            killed=rng.random() < 0.5,
            reboot=rng.random() < 0.5,
            clock_step_minutes=step,
            file_mode=rng.choice(MODES) if rng.random() < 0.25 else None,
        )
        corrected = e.ClockStep(self.later(minute + restart.down_minutes), -step)
        return [restart] + [corrected] * (bool(step) and rng.random() < 0.7)
