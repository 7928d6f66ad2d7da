"""Properties of one isolation's state machine."""

from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from ops_service.live.control.isolation_states import CREW_AFTER_S, ValveSeen, step
from ops_service.store.order_records import Isolation, IsolationStep
from tests.support.basics import MONDAY

IN_FORCE, RELEASING = ["ordered", "sent", "shut"], ["release_ordered", "release_sent"]
sights = st.builds(
    ValveSeen,
    is_shut=st.none() | st.booleans(),
    unwritable=st.sampled_from([None, None, "the link is down"]),
    is_write_due=st.booleans(),
    waited_s=st.sampled_from([0, 59, 61, 121, 4000]),
    confirm_s=st.sampled_from([60, 3600]),
    has_feedback=st.booleans(),
    stays_shut=st.booleans(),
    needs_reopening=st.booleans(),
)


@st.composite
def records(draw, stages):
    stage, latched = draw(st.sampled_from(stages)), draw(st.booleans())
    before = [draw(st.sampled_from(IN_FORCE))] if stage in RELEASING else []
    return Isolation(
        valve="trunk",
        hold_id=1,
        stage=stage,
        steps=[IsolationStep(at=MONDAY, stage=each, by="a person") for each in [*before, stage]],
        latched=latched,
        latch_delivered=latched and draw(st.booleans()),
        shut_by_crew=draw(st.booleans()),
    )


@given(records(IN_FORCE), sights)
def test_nothing_that_the_field_shows_releases_an_isolation(record, seen):
    after = step(record, seen)
    assert after.stage in IN_FORCE and after.write in (None, 1)


@given(records(["ordered", "sent"]), sights)
def test_an_isolation_becomes_shut_exactly_on_a_read_back_or_a_crews_word(record, seen):
    assert (step(record, seen).stage == "shut") == (seen.is_shut is True or record.shut_by_crew)


@given(records(["shut"]), sights)
def test_a_shut_valve_that_reads_as_open_calls_a_crew_at_once(record, seen):
    after = step(record.model_copy(update={"shut_by_crew": False}), replace(seen, is_shut=False))
    assert after.stage != "shut" and after.crew


@given(records(IN_FORCE), sights)
def test_an_isolation_that_is_late_or_cannot_be_written_has_a_crew_until_it_is_shut(record, seen):
    for bad in (replace(seen, waited_s=CREW_AFTER_S), replace(seen, unwritable="advisory")):
        after = step(record, bad)
        assert after.stage == "shut" or after.crew


@given(records(IN_FORCE + RELEASING), sights)
def test_a_latch_is_written_only_when_that_is_possible_and_due(record, seen):
    assert step(record, replace(seen, unwritable="advisory")).write is None
    assert step(record, replace(seen, is_write_due=False)).write is None


@given(records(["release_ordered"]), st.lists(sights, min_size=2, max_size=6))
def test_a_release_is_written_at_most_once_and_never_sets_the_latch(record, history):
    writes = []
    for seen in history:
        after = step(record, seen)
        writes += [after.write] * (after.write is not None)
        assert after.stage in (*RELEASING, "released")
        if after.stage == "released":
            break
        record = record.model_copy(update={"stage": after.stage})
    assert writes in ([], [0])


@given(records(RELEASING), sights, st.sampled_from([None, True]))
def test_a_latch_that_may_be_set_is_not_called_released_unless_seen_open(record, seen, is_shut):
    record = record.model_copy(update={"latched": True})
    assert step(record, replace(seen, is_shut=is_shut)).stage in RELEASING


@given(records(["release_sent"]), sights)
def test_a_release_that_is_overdue_ends_or_calls_a_crew(record, seen):
    after = step(record, replace(seen, waited_s=seen.confirm_s + 1))
    assert after.stage == "released" or after.crew
