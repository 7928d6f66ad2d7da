"""Properties of the part that puts readings on the service's time."""

from datetime import timedelta

from hypothesis import given
from hypothesis import strategies as st

from ops_service.live.sensing.source_clocks import DISPUTE_S, SourceClocks
from simulator_twin.estimation.screening import MAX_SKEW_S
from tests.support.basics import MONDAY

sizes_s = st.integers(int(2 * MAX_SKEW_S) + 120, 365 * 86_400)
steps_s = sizes_s | sizes_s.map(lambda size_s: -size_s)


def at(seconds):
    return MONDAY + timedelta(seconds=seconds)


def clocks_of(*tags):
    return SourceClocks(dict.fromkeys(tags, "plc"), lambda: timedelta(0))


@given(st.lists(st.integers(0, 86_400), min_size=1, max_size=10), st.booleans())
def test_a_source_that_is_merely_late_is_never_corrected(lags_s, in_order):
    clocks, last, now_s = clocks_of("level"), None, 0
    for k, lag_s in enumerate(lags_s):
        now_s = max(now_s, 60 * k + lag_s)
        last = clocks.translate("level", at(60 * k), at(now_s), last, in_order)
        assert last == at(60 * k)
    assert clocks.problem() is None


@given(steps_s)
def test_where_the_protocol_keeps_order_a_sources_step_is_followed_at_once(step_s):
    clocks, last = clocks_of("level"), at(0)
    for now_s in (10, 20, 30):
        last = clocks.translate("level", at(now_s + step_s), at(now_s), last, True)
        assert last == at(now_s)
    assert ("ahead of" if step_s > 0 else "behind") in clocks.problem()

    assert clocks.translate("level", at(40), at(40), last, True) == at(40)
    assert clocks.problem() is None


@given(steps_s, st.integers(5, 60))
def test_elsewhere_a_sources_step_is_believed_at_the_third_reading_that_agrees(step_s, every_s):
    clocks, times_s = clocks_of("level"), [every_s, 2 * every_s, 3 * every_s]
    found = [clocks.translate("level", at(s + step_s), at(s), at(0), False) for s in times_s]
    assert found == [at(times_s[0] + step_s), at(times_s[1] + step_s), at(times_s[2])]


@given(sizes_s, st.integers(6, 600))
def test_an_old_message_that_is_repeated_is_never_taken_for_a_new_one(age_s, every_s):
    clocks = clocks_of("level")
    for k in range(1, 8):
        assert clocks.translate("level", at(-age_s), at(k * every_s), at(0), False) == at(-age_s)


@given(steps_s, st.booleans())
def test_after_the_services_step_a_reading_is_fresh_whether_or_not_its_source_stepped(step_s, too):
    clocks = clocks_of("level")
    clocks.shift(timedelta(seconds=step_s))
    now = at(step_s + 10)
    assert clocks.translate("level", now if too else at(10), now, at(step_s), False) == now
    assert (clocks.problem() is None) == too


@given(st.integers(1, 7), st.integers(0, 7))
def test_the_services_clock_is_disputed_only_by_more_than_half_of_the_tags(count, wrong):
    tags = [f"tag{k}" for k in range(count)]
    clocks = clocks_of(*tags)
    for tag in tags[:wrong]:
        clocks.translate(tag, at(-2 * DISPUTE_S), at(10), at(0), True)
    assert (clocks.dispute() is not None) == (2 * min(wrong, count) > count)


def test_a_clock_that_is_put_right_ends_the_dispute_though_most_of_its_tags_are_steady():
    tags = ["watchdog", "status", "available"]
    clocks = clocks_of(*tags)
    for tag in tags:
        clocks.translate(tag, at(-2 * DISPUTE_S), at(10), at(0), True)
    assert clocks.dispute()
    assert clocks.translate("watchdog", at(20), at(20), at(10), True) == at(20)
    assert (clocks.dispute(), clocks.problem()) == (None, None)
