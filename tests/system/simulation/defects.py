"""Defects that the service once had, each put back by one patch, to try the checker."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from unittest import mock

from ops_service.api import authority
from ops_service.live import timekeeper
from ops_service.live.control import latches, steering
from ops_service.live.control.dispatch import Dispatcher
from ops_service.live.control.field_view import FieldView
from ops_service.live.control.intents import Order
from ops_service.live.control.isolation_states import Step
from ops_service.live.control.ordered_values import OrderedValues
from ops_service.live.control.tank_protection import TankProtection
from ops_service.live.control.writes import Writes
from ops_service.live.records.journal import SERVICE
from ops_service.live.safety_gate.guard import Request
from ops_service.live.safety_gate.setpoint_ranges import normal_setpoint
from ops_service.live.sensing import plausible_ranges
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.devices import Device
from tests.system.simulation.drawing import draw
from tests.system.simulation.runner import run


@dataclass(frozen=True)
class Defect:
    invariants: tuple
    """A break of one of these finds it."""
    known_seed: int
    """Of a history that finds it. When that no longer does, the hunt only takes longer."""
    put_back: Callable
    """Gives a context manager."""


DEFECTS = {}


def defect(owner, name, *, breaks, known_seed):
    """The decorated function takes the place of `owner.name`, and is given the sound one first."""

    def register(faulty):
        sound = getattr(owner, name)

        def put_back():
            return mock.patch.object(owner, name, lambda *a, **k: faulty(sound, *a, **k))

        DEFECTS[faulty.__name__] = Defect(breaks, known_seed, put_back)
        return faulty

    return register


@defect(steering, "act", breaks=(1,), known_seed=14)
def heartbeat_behind_refused_setpoint(act, before, wanted, *rest):
    control, effects = act(before, wanted, *rest)
    if isinstance(wanted, Request) and control.hindrance:
        control = replace(control, setpoint=before.setpoint)
    return control, effects


@defect(OrderedValues, "order", breaks=(2,), known_seed=1)
def ruled_valve_pinned(order, self, device, at=None):
    found = order(self, device, at)
    if found or device.kind != "valve" or self.plan is None:
        return found
    normal = normal_setpoint(self._site, device)
    return Order("plan", Request(device, normal, SERVICE, "its normal position", self.plan.id))


@defect(TankProtection, "of", breaks=(3,), known_seed=2)
def no_tank_protection(_, self, link):
    return None


@defect(plausible_ranges, "_usual_range", breaks=(4,), known_seed=22)
def sentinel_confirms_isolation(_, site, tag):
    return -inf, inf


@defect(latches, "step", breaks=(4,), known_seed=14)
def old_lift_undoes_new_latch(step, record, seen):
    if record.is_in_force or not record.latch_delivered:
        return step(record, seen)
    is_due = seen.is_shut and seen.is_write_due and not seen.unwritable
    return Step("release_sent", write=0.0 if is_due else None)


@defect(Dispatcher, "command", breaks=(4, 5), known_seed=32)
def refused_command_releases_latch(command, self, hold):
    if hold.kind == "isolation" and not hold.value and not self.latches.refusal(hold.target):
        self.commands.send(Request(hold.device, 0.0, hold.by, hold.why))
    return command(self, hold)


@defect(FieldView, "seen", breaks=(6,), known_seed=64)
def bad_quality_available_is_off(seen, self, device, control):
    found = seen(self, device, control)
    problem = self.availability_problem(device)
    return replace(found, in_hand=f"{device} is unavailable") if problem else found


@defect(timekeeper, "shift_open_orders", breaks=(7,), known_seed=4)
def clock_step_drops_hold(_, *arguments):
    pass


@defect(LiveState, "data_problem", breaks=(8,), known_seed=6)
def one_stale_pump_hands_back_all(data_problem, self):
    problems = (self.feedback_problem(Device("pump", pump)) for pump in self._site.pump_rules)
    return data_problem(self) or next(filter(None, problems), None)


@defect(Writes, "_queue", breaks=(9,), known_seed=1)
def hung_write_delays_all(queue, self, name, job):
    queue(self, "all", job)


DEFECTS["token_approves_response"] = Defect(
    invariants=(10,),
    known_seed=51,
    put_back=lambda: mock.patch.dict(authority.ORDERS, approve_proposal=authority.OPERATOR),
)


def hunt(defect, most_hours, first_seed=0):
    """The hours lived, and the first outcome with a break that the sound service does not show."""
    lived, seed = 0.0, first_seed
    while lived < most_hours:
        with defect.put_back():
            outcome = run(draw(seed))
        lived, seed = lived + outcome.hours, seed + 1
        is_found = any(each.invariant in defect.invariants for each in outcome.breaks)
        if is_found and not run(outcome.history).breaks:
            return lived, outcome
    return lived, None
