"""Draws the inputs of the core's pure functions, for one pump."""

from functools import cache

from hypothesis import strategies as st

from ops_service.live.control.device_states import Control, Fault, Seen
from ops_service.live.control.intents import Case, Order
from ops_service.live.control.tank_protection import Shortage
from ops_service.live.safety_gate.guard import Facts, Refusal, Request
from ops_service.planning.devices import Device
from ops_service.planning.pumps.problem import PumpRules
from ops_service.site.schema.service import Dispatch

PUMP, NOW_S, LIMITS = Device("pump", "lift"), 100_000.0, Dispatch(max_speed_change_per_minute=0.1)
speeds = st.sampled_from([0.0, 0.8, 0.85, 1.0])
ages_s = st.sampled_from([0, 30, 61, 200, 1000, 50_000])


@cache
def pick(*values):
    """Building a strategy anew for each draw is slow."""
    return st.sampled_from(values)


def seldom(*values, usually=None):
    """Most troubles end the decision, so they are kept rare enough for the later ones to count."""
    return pick(*[usually] * (6 * len(values)), *values)


FAULTS = [
    Fault(kind, "fails", stuck_at, NOW_S + wait_s)
    for kind, stuck_at in [
        ("stuck", 0.0), ("stuck", 1.0), ("no_flow", 0.0),
        ("off_target", None), ("silent", None), ("no_write", None),
    ]
    for wait_s in (-60, 60)
]  # fmt: skip
SHORTAGES = [Shortage(0, "low", below, sure) for below in (False, True) for sure in (False, True)]


@st.composite
def controls(draw):
    setpoint = draw(pick(None, 0.0, 0.8, 0.85, 1.0))
    return Control(
        setpoint=setpoint,
        is_pending=setpoint is not None and draw(st.booleans()),
        sent_s=NOW_S - draw(ages_s),
        fault=draw(pick(*[None] * 24, *FAULTS)),
        faulted_s=NOW_S - draw(ages_s),
    )


@st.composite
def sights(draw):
    value = draw(speeds)
    unknown = draw(seldom(Refusal("link", "down"), Refusal("stale_data", "old")))
    return Seen(
        now_s=NOW_S,
        value=None if unknown and unknown.rule == "stale_data" else value,
        read_s=NOW_S - draw(ages_s),
        tolerance=0.02,
        unknown=unknown,
        in_hand=draw(seldom("in hand")),
        delivers=draw(pick(None, False, True)) if value else None,
        write_error=draw(seldom("refused")),
        has_lapsed=draw(seldom(True, usually=False)),
    )


@st.composite
def facts_of(draw, seen):
    rules = PumpRules(
        PUMP.id,
        slowest=0.8,
        min_run_s=900,
        min_rest_s=900,
        running=bool(seen.value),
        unchanged_for_s=draw(ages_s),
        starts_made=draw(pick(0, 4)),
    )
    return Facts(
        mode=draw(seldom("advisory", "approve", usually="automatic")),
        rules=rules,
        value=seen.value or 0.0,
        unwritable=draw(seldom("not writable")),
        since_last_command_s=draw(ages_s),
        plan_problem=draw(seldom("rejected")),
        approved=draw(st.booleans()),
    )


@st.composite
def orders(draw):
    who = draw(pick("plan", "plan", "person", "program", "incident"))
    request = Request(PUMP, draw(speeds), who, who, 1 if who == "plan" else None, who == "person")
    return Order("operator" if who in ("person", "program") else who, request, who == "person")


@st.composite
def cases(draw):
    seen = draw(sights())
    return Case(
        PUMP,
        draw(orders()),
        draw(controls()),
        seen,
        draw(facts_of(seen)),
        level_problem=draw(seldom("no level")),
        availability_problem=draw(seldom("no word")),
        shortage=draw(pick(None, None, *SHORTAGES)),
        rescue=draw(pick(None, 1.0)),
        not_planned=draw(seldom("made without it")),
    )
