"""What can happen in a history. It is plain data, so that a printed history can be pasted back.

An event that refers to a hold, task or incident takes the `nth` of those that exist at its time,
and so still means something when shrinking has removed the events before it.
"""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Event:
    minute: int

    @property
    def label(self):
        return type(self).__name__


@dataclass(frozen=True)
class Hold(Event):
    target: str
    value: float
    minutes: int
    who: str = "person"
    """Or `token`, or `viewer`, who may order nothing."""
    starts_in_minutes: int = 0


@dataclass(frozen=True)
class Command(Event):
    target: str
    value: float
    minutes: int
    who: str = "person"


@dataclass(frozen=True)
class Isolate(Event):
    target: str
    who: str = "person"
    route: str = "holds"
    value: float = 1
    """0 tries to release the latch without lifting the isolation."""


@dataclass(frozen=True)
class Lift(Event):
    nth: int
    who: str = "person"


@dataclass(frozen=True)
class SetMode(Event):
    mode: str
    who: str = "person"


@dataclass(frozen=True)
class JudgePlan(Event):
    verdict: str
    who: str = "person"
    plans_back: int = 0


@dataclass(frozen=True)
class CloseTask(Event):
    nth: int
    done: bool = True


@dataclass(frozen=True)
class ReportSample(Event):
    """Opens a contamination incident, or adds evidence to the open one."""

    node: str


@dataclass(frozen=True)
class ApproveProposal(Event):
    who: str = "person"


@dataclass(frozen=True)
class ApproveStep(Event):
    """A token tries to settle an approve or dispatch step."""

    done: bool = True


@dataclass(frozen=True)
class CloseIncident(Event):
    reopen: bool
    who: str = "person"


@dataclass(frozen=True)
class Fault(Event):
    """`target` is a device, a tag or a connector. field.py has the kinds."""

    kind: str
    target: str
    minutes: int

    @property
    def label(self):
        return f"Fault {self.kind}"


@dataclass(frozen=True)
class Planner(Event):
    """From now on. planners.py has the styles."""

    style: str

    @property
    def label(self):
        return f"Planner {self.style}"


@dataclass(frozen=True)
class Stall(Event):
    """The loop does not tick. Readings still arrive."""

    minutes: int


@dataclass(frozen=True)
class ClockStep(Event):
    minutes: int
    field_follows: bool = True
    """Else the field's clocks follow only half an hour later."""


@dataclass(frozen=True)
class Restart(Event):
    down_minutes: int = 0
    killed: bool = False
    reboot: bool = False
    clock_step_minutes: int = 0
    file_mode: str | None = None
    """The site file's `dispatch.mode` from now on."""

    @property
    def label(self):
        how = "killed" if self.killed else "clean"
        return f"Restart {how}" + " with a wrong clock" * bool(self.clock_step_minutes)


@dataclass(frozen=True)
class History:
    seed: int
    site: str
    tick_s: int
    minutes: int
    start_hour: int = 6
    level_m: float = 3.0
    mode: str = "automatic"
    planner: str = "sensible"
    accounts: bool = False
    events: tuple = ()

    def __str__(self):
        head = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in fields(self)[:-1])
        events = "".join(f"    {event!r},\n" for event in self.events)
        return f"History({head}, events=(\n{events}))"
