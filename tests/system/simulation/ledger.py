"""The checker's own book of the orders that the service has accepted, in true seconds."""

import math
from collections import Counter
from dataclasses import dataclass

from ops_service.planning.devices import Device
from tests.system.simulation.sites import MAX_PLAN_AGE_S

PLAUSIBLE_DOWNTIME_S = 7 * 86_400


@dataclass
class Order:
    """A hold or an isolation. An isolation's device is its valve, and its value 0."""

    id: int
    device: Device
    value: float
    start_s: float
    end_s: float
    owner: str
    """`person`, `token` or `incident`."""
    incident_id: int | None = None
    unseen_s: float = 0
    """Of its time: what has passed over a reboot, on the word of a clock that may yet be put back."""

    @property
    def is_isolation(self):
        return self.end_s == math.inf


@dataclass
class KnownPlan:
    id: int
    start: object
    start_s: float
    lines: dict
    """By the id of each device that it names: its times and values, in order."""

    def values(self, element, now_s, clock):
        """After a clock step, and until the next plan, either reckoning of its age will do."""
        line, ages = (
            self.lines.get(element),
            {now_s - self.start_s, (clock - self.start).total_seconds()},
        )
        return {
            next((value for at_s, value in reversed(line) if at_s <= age_s), line[0][1])
            for age_s in ages
            if line and 0 <= age_s <= MAX_PLAN_AGE_S
        }


class Ledger:
    def __init__(self, mode):
        self.mode = self.file_mode = mode
        self.orders = {}
        self.lapsed = {}
        """The orders that have ended, if the clock was right at a reboot."""
        self.set_back_s = 0
        """How far the service can have seen its clock put back since its last tick."""
        self.started_s = 0
        self.plans = {}
        self.rejected = set()
        self.approval = None
        """The plan's id, and when the approval ends."""
        self.approval_unseen_s = 0
        """As an order's `unseen_s`."""
        self.proposals = {}
        """Approved, and not yet seen to go out: by incident and number, when."""
        self.lifts = Counter()
        """By valve: the lifts for which its latch may still be written 0."""
        self.lifted_s = {}
        self.crew_word = {}
        """By device: the value that a crew has last confirmed."""
        self.isolated_by_crew = set()
        self.task_closed_s = {}
        self.uncounted_s = ()
        """Just after a restart: how much of the downtime the service may leave uncounted."""

    def set_mode(self, mode):
        if mode != self.mode:
            self.mode, self.approval = mode, None

    def enter(self, hold, owner, start_s, end_s):
        if hold.kind == "isolation":
            order = Order(hold.id, Device("valve", hold.target), 0.0, start_s, math.inf, owner)
        else:
            order = Order(hold.id, hold.device, hold.value, start_s, end_s, owner)
        order.incident_id = hold.incident_id
        self.orders[hold.id] = order

    def lift(self, number, now_s):
        order = self.orders.pop(number, None)
        if order and order.is_isolation and order.start_s <= now_s:
            self.lifts[order.device] += 1
            self.lifted_s[order.device] = now_s

    def restart(self, file_mode, down_s, clock_gap_s, reboot):
        """The gap on its clock counts if it is plausible. On the same boot it can know better."""
        if file_mode and file_mode != self.file_mode:
            self.file_mode = file_mode
            self.set_mode(file_mode)
        counted_s = clock_gap_s if 0 <= clock_gap_s <= PLAUSIBLE_DOWNTIME_S else 0
        self.uncounted_s = (down_s - counted_s,) if reboot else (0, down_s - counted_s)
        if reboot:
            self.set_back_s = max(-clock_gap_s, 0)
            self.approval_unseen_s += counted_s
            for order in self.timed():
                order.unseen_s += counted_s

    def timed(self):
        return [o for o in (self.orders | self.lapsed).values() if not o.is_isolation]

    def postpone(self, seconds):
        for order in self.timed():
            order.start_s, order.end_s = order.start_s + seconds, order.end_s + seconds
        if self.approval:
            self.approval = self.approval[0], self.approval[1] + seconds

    def in_force(self, device, now_s):
        return [
            o for o in self.orders.values() if o.device == device and o.start_s <= now_s < o.end_s
        ]

    def isolation(self, device, now_s):
        return next((o for o in self.in_force(device, now_s) if o.is_isolation), None)

    def ruling(self, device, now_s):
        """The hold that rules, in a list: a person's, a token's, an incident's; the newest."""
        rank = {"incident": 0, "token": 1, "person": 2}
        return sorted(self.in_force(device, now_s), key=lambda o: (rank[o.owner], o.id))[-1:]
