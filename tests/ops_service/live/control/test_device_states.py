"""Properties of one device's state machine."""

from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from ops_service.live.control.device_states import Control, Reject, Seen, Send, Settle, act, observe
from ops_service.live.safety_gate import guard
from ops_service.live.safety_gate.guard import Refusal
from tests.support.control.strategies import LIMITS, NOW_S, cases, controls, sights, speeds

RETRY_S = 300


def answer(case, control=None):
    return act(control or case.control, case.order.request, case.seen, case.facts, LIMITS)


@given(controls(), sights())
def test_observing_never_starts_a_heartbeat_or_changes_a_setpoint(control, seen):
    after, _ = observe(control, seen, LIMITS, RETRY_S)
    assert after.setpoint in (None, control.setpoint)


@given(controls(), sights())
def test_a_command_ends_once_and_is_confirmed_only_by_its_read_back(control, seen):
    after, ending = observe(control, seen, LIMITS, RETRY_S)
    assert (ending is not None) == (control.is_pending and not after.is_pending)
    if ending and ending.outcome == "confirmed":
        assert seen.value == control.setpoint


@given(controls(), sights())
def test_no_command_stays_pending_past_its_time(control, seen):
    late = replace(control, sent_s=NOW_S - LIMITS.confirm_seconds - 1)
    assert not observe(late, seen, LIMITS, RETRY_S)[0].is_pending


@given(
    controls(),
    sights(),
    st.sampled_from(
        [
            {"has_lapsed": True},
            {"value": None},
            {"unknown": Refusal("link", "down")},
            {"write_error": "refused"},
        ]
    ),
)
def test_a_doubted_setpoint_has_no_heartbeat(control, seen, doubt):
    assert observe(control, replace(seen, **doubt), LIMITS, RETRY_S)[0].setpoint is None


@given(st.integers(1, 3600))
def test_the_wait_after_each_fault_doubles_up_to_an_hour_and_is_forgiven_after_six(first_s):
    def fail(control, now_s):
        sent = replace(control, setpoint=1.0, is_pending=True, sent_s=now_s - 61)
        return observe(sent, Seen(now_s, 0.0, now_s), LIMITS, first_s)[0]

    control, now_s = Control(), NOW_S
    for count in range(14):
        control = fail(control, now_s)
        assert control.fault.retry_s - now_s == min(first_s * 2**count, 3600)
        now_s = control.fault.retry_s + 61
    now_s += 6 * 3600
    assert fail(control, now_s).fault.retry_s == now_s + first_s


@given(cases())
def test_a_device_on_its_own_rules_is_sent_nothing_and_keeps_the_reason(case):
    why = Refusal("unnamed", "nothing names it")
    after, effects = act(case.control, why, case.seen, case.facts, LIMITS)
    assert (after.setpoint, after.hindrance) == (None, why)
    assert [type(each) for each in effects] == [Settle] * case.control.is_pending


@given(cases())
def test_whatever_is_sent_has_passed_the_guard_and_leads_towards_the_wanted_value(case):
    after, effects = answer(case)
    sent = [each.request for each in effects if isinstance(each, Send)]
    assert len(sent) <= 1
    for request in sent:
        assert guard.check(request, case.facts, LIMITS) is None
        ends = case.facts.value, case.order.request.value
        assert min(ends) <= request.value <= max(ends)
        assert (after.setpoint, after.is_pending) == (request.value, True)


@given(cases())
def test_the_opposite_of_what_is_wanted_is_held_only_through_a_wait_with_a_known_end(case):
    after, _ = answer(case)
    if after.setpoint is None:
        assert after.hindrance.text
    elif bool(after.setpoint) != bool(case.order.request.value):
        assert 0 < after.hindrance.wait_s <= 900
        assert bool(case.seen.value) == bool(after.setpoint)


@given(cases())
def test_acting_again_on_the_same_facts_neither_sends_nor_rejects_anything(case):
    _, effects = answer(case, answer(case)[0])
    assert [each for each in effects if isinstance(each, Send | Reject)] == []


@given(cases(), speeds)
def test_a_device_that_shows_its_wanted_setpoint_is_left_alone(case, speed):
    control, seen = Control(setpoint=speed), replace(case.seen, value=speed)
    request = replace(case.order.request, value=speed)
    assert act(control, request, seen, case.facts, LIMITS) == (control, [])
