"""Properties of the part that tells time passing from the clock being set."""

import contextlib
import tempfile
from datetime import timedelta
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service.live import timekeeper
from ops_service.live.timekeeper import Timekeeper
from ops_service.store.records import Hold
from ops_service.store.store import Store
from tests.support.basics import MONDAY

HOUR, YEAR_S = timedelta(hours=1), 365 * 86_400
steps_s = st.integers(6, YEAR_S) | st.integers(-YEAR_S, -6)
histories = st.lists(st.tuples(st.integers(0, 3000), st.just(0) | steps_s), min_size=1, max_size=8)
"""Seconds that pass, and the step that the clock then makes."""
few = settings(max_examples=30)


class Machine:
    def __init__(self, store, has_monotonic):
        self.store, self.true_s, self.error_s = store, 0, 0
        self.boot(has_monotonic)
        hold = Hold(
            kind="pump", target="lift", value=0, start=MONDAY, end=MONDAY + 10 * HOUR, by="a",
            why="", begun=True,
        )  # fmt: skip
        with store.transaction():
            store.holds.add(hold, MONDAY)

    def shown(self):
        return MONDAY + timedelta(seconds=self.true_s + self.error_s)

    def boot(self, has_monotonic):
        self.time = Timekeeper(
            self.shown, (lambda: self.true_s) if has_monotonic else None, self.store
        )

    def shut_down(self):
        with self.store.transaction():
            self.store.put_setting("alive", {"at": self.time.now().isoformat()})

    def hold_left_s(self):
        return (self.store.holds.get(1).end - self.time.now()).total_seconds()


@contextlib.contextmanager
def machine(has_monotonic=True):
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Store(Path(folder))) as store:
        yield Machine(store, has_monotonic)


@pytest.fixture(autouse=True, scope="module")
def one_boot():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(timekeeper, "boot_id", lambda: "the same boot")
        yield


@few
@given(histories)
def test_steady_time_and_a_holds_remainder_follow_true_time_whatever_the_clock_does(history):
    with machine() as m:
        began_s = m.time.steady_s()
        for passed_s, step_s in history:
            m.true_s, m.error_s = m.true_s + passed_s, m.error_s + step_s
            for pending_s in (step_s, 0):  # before the step is taken, and after
                assert m.time.steady_s() - began_s == m.true_s
                assert m.hold_left_s() == 36_000 - m.true_s
                assert m.time.take_step().total_seconds() == pending_s
            assert m.time.now() == m.shown()


@few
@given(histories, st.integers(1, 20_000))
def test_no_record_is_taken_for_older_than_it_truly_is(history, span_s):
    with machine() as m:
        dated = [(0, m.time.now())]
        for passed_s, step_s in history:
            m.true_s, m.error_s = m.true_s + passed_s, m.error_s + step_s
            dated.append((m.true_s, m.time.now()))
            m.time.take_step()
            dated.append((m.true_s, m.time.now()))
        limit = m.time.ago(timedelta(seconds=span_s))
        assert [at for true_s, at in dated if at < limit and m.true_s - true_s < span_s] == []


@few
@given(st.integers(0, 30_000), st.just(0) | steps_s)
def test_a_step_while_the_service_is_down_is_found_at_its_restart(down_s, step_s):
    with machine() as m:
        m.shut_down()
        m.true_s, m.error_s = down_s, step_s
        m.boot(has_monotonic=True)
        assert m.time.step_at_start.total_seconds() == step_s
        assert m.hold_left_s() == 36_000 - down_s


@few
@given(st.integers(6, YEAR_S))
def test_a_reboot_on_a_clock_that_is_ahead_and_then_put_right_costs_a_hold_nothing(error_s):
    with machine(has_monotonic=False) as m:
        m.shut_down()
        m.error_s = error_s
        m.boot(has_monotonic=False)
        assert m.time.ago(HOUR) <= MONDAY - HOUR
        m.error_s = 0
        assert m.time.take_step().total_seconds() == -error_s
        assert m.hold_left_s() == 36_000


@few
@given(st.integers(-YEAR_S, YEAR_S) | st.integers(-10, 4000))
def test_with_no_monotonic_clock_a_move_back_or_over_an_hour_ahead_is_a_step(moved_s):
    with machine(has_monotonic=False) as m:
        m.error_s = moved_s
        assert m.time.take_step().total_seconds() == (0 if -5 <= moved_s <= 3600 else moved_s)
        assert m.time.now() == m.shown()
