from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from ops_service.live.safety_gate.guard import SPEED_TOLERANCE, Facts, Request, Span, check
from ops_service.planning.devices import Device
from ops_service.planning.pumps.problem import PumpRules
from ops_service.site.schema.service import Dispatch

LIMITS = Dispatch(max_speed_change_per_minute=0.1)
PUMP = Device("pump", "p")
RESTING = PumpRules("p", 0.7, 1.0, max_starts=3, min_run_s=1800, min_rest_s=900)
RUNNING = replace(RESTING, running=True)


@pytest.mark.parametrize(
    ("speed", "plan_id", "facts", "broken"),
    [
        (1.0, 1, {}, None),
        (1.0, 1, {"mode": "advisory"}, "mode"),
        (1.0, None, {"mode": "advisory"}, "mode"),
        (1.0, 1, {"mode": "approve"}, "approval"),
        (1.0, 1, {"mode": "approve", "approved": True}, None),
        (1.0, None, {"mode": "approve"}, None),
        (1.0, None, {"unwritable": "not listed"}, "allow_list"),
        (0.0, None, {"data_problem": "stale"}, "stale_data"),
        (1.0, 1, {"plan_problem": "crashed"}, "plan"),
        (1.0, None, {"plan_problem": "crashed"}, None),
        (1.0, 1, {"plan_age_s": 9001}, "plan_age"),
        (1.0, 1, {"plan_age_s": -60}, "plan_age"),
        (0.5, 1, {}, "range"),
        (1.01, 1, {}, "range"),
        (float("nan"), None, {}, "range"),
        (1.0, None, {"unavailable": "tripped"}, "unavailable"),
        (1.0, 1, {"rules": replace(RESTING, unchanged_for_s=899)}, "min_rest"),
        (0.0, 1, {"rules": replace(RESTING, unchanged_for_s=0)}, None),
        (0.0, 1, {"rules": replace(RUNNING, unchanged_for_s=1799), "value": 1}, "min_run"),
        (0.0, 1, {"rules": replace(RUNNING, unchanged_for_s=1800), "value": 1}, None),
        (0.0, 1, {"rules": replace(RUNNING, unchanged_for_s=5), "unavailable": "tripped"}, None),
        (1.0, 1, {"rules": replace(RESTING, starts_made=3)}, "starts"),
        (0.8, 1, {"rules": RUNNING, "value": 1}, "rate"),
        (0.9, 1, {"rules": RUNNING, "value": 1}, None),
        (0.9, 1, {"rules": RUNNING, "value": 1, "since_last_command_s": 30}, "rate"),
    ],
)
def test_each_rule(speed, plan_id, facts, broken):
    refusal = check(
        Request(PUMP, speed, "me", "test", plan_id),
        Facts(**{"mode": "automatic", "rules": RESTING, **facts}),
        LIMITS,
    )
    assert (refusal and refusal.rule) == broken


@given(
    st.lists(
        st.tuples(st.integers(1, 2400), st.sampled_from([0, 0, 0.5, 0.7, 0.8, 0.85, 0.9, 1, 1.2])),
        max_size=60,
    )
)
def test_no_run_of_requests_breaks_a_pump_rule(requests):
    now, speed, switched, commanded, starts = 0, 0.0, -86_400, -86_400, 0
    for wait_s, wanted in requests:
        now += wait_s
        rules = replace(
            RESTING, running=speed > 0, unchanged_for_s=now - switched, starts_made=starts
        )
        facts = Facts("automatic", rules, speed, since_last_command_s=now - commanded)
        if check(Request(PUMP, wanted, "me", "test"), facts, LIMITS):
            continue
        assert wanted == 0 or 0.7 <= wanted <= 1
        if (wanted > 0) != (speed > 0):
            assert now - switched >= (1800 if speed else 900)
            switched, starts = now, starts + (wanted > 0)
        else:
            assert abs(wanted - speed) <= max(0.1 * (now - commanded) / 60, SPEED_TOLERANCE) + 1e-9
        speed, commanded = wanted, now
    assert starts <= 3


class GuardedValve(RuleBasedStateMachine):
    """A valve under any run of requests, isolations, modes, outages and waits."""

    SPAN = Span(20, 50, 0.5, "m", max_change_per_minute=5)

    def __init__(self):
        super().__init__()
        self.facts = Facts("automatic", self.SPAN, 40.0)

    @rule(mode=st.sampled_from(["advisory", "approve", "automatic"]), approved=st.booleans())
    def change_mode(self, mode, approved):
        self.facts = replace(self.facts, mode=mode, approved=approved)

    @rule(
        field=st.sampled_from(["data_problem", "unwritable", "plan_problem", "isolated"]),
        present=st.booleans(),
    )
    def change_a_fact(self, field, present):
        self.facts = replace(self.facts, **{field: "so" if present else None})

    @rule(seconds=st.sampled_from([1, 59, 60, 9000, -600]))
    def wait(self, seconds):
        age_s, since_s = (
            self.facts.plan_age_s + seconds,
            self.facts.since_last_command_s + max(seconds, 0),
        )
        self.facts = replace(self.facts, plan_age_s=age_s, since_last_command_s=since_s)

    @rule()
    def plan(self):
        self.facts = replace(self.facts, plan_age_s=0)

    @rule(
        value=st.sampled_from([0, 19, 20, 36, 40, 44, 48, 50]) | st.floats(),
        plan_id=st.sampled_from([None, 1]),
    )
    def request(self, value, plan_id):
        facts = self.facts
        if check(Request(Device("valve", "v"), value, "me", "test", plan_id), facts, LIMITS):
            return
        assert facts.mode != "advisory" and not facts.data_problem and not facts.unwritable
        assert value == 0 or (20 <= value <= 50 and not facts.isolated)
        if plan_id:
            assert not facts.plan_problem and 0 <= facts.plan_age_s <= 9000
            assert facts.mode == "automatic" or facts.approved
        if value and facts.value:
            assert abs(value - facts.value) <= (
                5 + 1e-9 if facts.since_last_command_s >= 60 else 0.5
            )
        self.facts = replace(facts, value=value, since_last_command_s=0)

    @rule(value=st.sampled_from([0, 1]))
    def latch(self, value):
        facts = replace(self.facts, rules=Span(1, 1, 0.5), value=0)
        if not check(Request(Device("isolation", "v"), value, "me", "test"), facts, LIMITS):
            assert value or not facts.isolated

    @invariant()
    def a_person_can_always_shut_it(self):
        facts = self.facts
        if facts.mode != "advisory" and not facts.data_problem and not facts.unwritable:
            assert check(Request(Device("valve", "v"), 0, "me", "test"), facts, LIMITS) is None


TestGuardedValve = GuardedValve.TestCase
