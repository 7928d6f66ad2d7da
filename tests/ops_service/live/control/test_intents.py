"""Properties of the function that gives each device its one intent."""

from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from ops_service.live.control.device_states import Control, Seen, act, observe
from ops_service.live.control.intents import Order, left_out, resolve
from ops_service.live.control.tank_protection import Shortage
from ops_service.live.safety_gate.guard import Facts, Refusal, Request, Span
from ops_service.planning.devices import Device
from tests.support.control.strategies import LIMITS, NOW_S, cases, orders, speeds

BELOW = Shortage(0, "the tank is at its low level", is_below=True, is_certain=True)


def sound(case):
    """The same with nothing wrong with the device, in automatic mode."""
    facts = replace(case.facts, mode="automatic", unwritable=None, plan_problem=None)
    seen = Seen(NOW_S, case.facts.value, tolerance=0.02)
    return replace(
        case, control=Control(), seen=seen, facts=facts, availability_problem=None, not_planned=None
    )


@given(cases())
def test_an_intent_is_a_value_with_an_owner_or_own_rules_with_a_reason(case):
    intent = resolve(case, LIMITS)
    if intent.owner is None:
        assert isinstance(intent.wanted, Refusal) and intent.wanted.text
    else:
        assert intent.request.device == case.device
        assert intent.owner in (case.order.owner, "safety")


@given(cases(), speeds)
def test_a_device_that_nothing_names_is_on_its_own_rules(case, retry_value):
    assert resolve(replace(case, order=None, retry_value=retry_value), LIMITS).owner is None


@given(cases(), st.sampled_from([{"mode": "advisory"}, {"unwritable": "not listed"}]))
def test_nothing_is_wanted_in_advisory_or_of_a_tag_that_is_not_writable(case, bar):
    assert resolve(replace(case, facts=replace(case.facts, **bar)), LIMITS).owner is None


@given(
    cases(), st.sampled_from([{"unknown": Refusal("stale_data", "old")}, {"in_hand": "in hand"}])
)
def test_a_pump_that_is_unknown_or_in_hand_is_on_its_own_rules_and_left_out_of_plans(case, state):
    case = replace(case, seen=replace(case.seen, **state))
    assert resolve(case, LIMITS).owner is None
    assert left_out(case).why


@given(cases())
def test_only_a_persons_hold_keeps_the_feeder_of_a_low_tank_stopped(case):
    control, _ = observe(case.control, case.seen, LIMITS, 300)
    case = replace(case, control=control, shortage=BELOW)
    intent = resolve(case, LIMITS)
    if intent.request and not intent.request.value:
        assert case.order.outranks_safety
    after, _ = act(control, intent.wanted, case.seen, case.facts, LIMITS)
    if after.setpoint == 0 and not case.order.outranks_safety:
        # Only a start that has been chosen for the tank may wait out a rest.
        assert intent.owner == "safety" and after.hindrance.wait_s


@given(cases(), speeds)
def test_a_persons_hold_on_a_sound_pump_stands_whatever_its_tank_and_the_plan_do(case, speed):
    request = Request(case.device, speed, "a person", "hold 1", is_persons=True)
    case = sound(replace(case, order=Order("operator", request, outranks_safety=True)))
    case = replace(case, facts=replace(case.facts, plan_problem="the planner failed"))
    intent = resolve(case, LIMITS)
    if intent.owner is None:  # it may not start yet, and its own rules may start it sooner
        assert speed and case.shortage and not case.seen.value
    else:
        assert (intent.owner, intent.request) == ("operator", request)


@given(cases())
def test_with_nothing_wrong_the_intent_is_the_order(case):
    case = replace(sound(case), shortage=None, level_problem=None)
    intent = resolve(case, LIMITS)
    assert (intent.owner, intent.request) == (case.order.owner, case.order.request)
    assert left_out(case) is None


@given(cases())
def test_an_isolation_is_wanted_whenever_its_valve_can_be_reached(case):
    valve = Device("valve", "ring")
    order = Order("isolation", Request(valve, 0.0, "a person", "hold 1"), outranks_safety=True)
    facts = Facts(mode="approve", rules=Span(1, 100, 2), data_problem="no level is fresh")
    case = replace(case, device=valve, order=order, facts=facts, control=Control(), shortage=BELOW)
    assert resolve(case, LIMITS).owner == (None if case.seen.is_unreachable else "isolation")


@given(cases(), st.none() | orders().filter(lambda order: order.owner == "plan"))
def test_whether_a_device_is_left_out_does_not_depend_on_what_the_plan_says(case, order):
    assert left_out(replace(case, order=order)) == left_out(replace(case, order=None))
