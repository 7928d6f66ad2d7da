from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ops_service.store.leak_records import LeakRecord, Pause
from tests.support.basics import MONDAY


def at(hour):
    return MONDAY + timedelta(hours=hour)


def leak(**fields):
    return LeakRecord(
        found_by="person", found_at=at(3), since=at(0), zone=None, size_lps=10, **fields
    )


@pytest.mark.parametrize(
    ("fields", "hours"),
    [
        ({}, 10),
        ({"ended_at": at(4), "ending": "repaired"}, 4),
        ({"ended_at": at(4), "ending": "dismissed"}, 0),
        ({"pauses": [Pause(start=at(2))]}, 2),
        ({"pauses": [Pause(start=at(2), end=at(7))]}, 5),
        ({"pauses": [Pause(start=at(2), end=at(7))], "ended_at": at(5), "ending": "repaired"}, 2),
        ({"grew_until": at(8)}, 6),
    ],
)
def test_the_water_lost_counts_only_the_hours_for_which_it_ran(fields, hours):
    assert leak(**fields).lost_between_m3(at(-5), at(10)) == pytest.approx(36 * hours)


@given(st.lists(st.integers(0, 30), min_size=5, max_size=5))
def test_the_days_losses_add_up_to_the_whole(hours):
    cut, grown, ended, *pause = hours
    pauses = [Pause(start=at(min(pause)), end=at(max(pause)))]
    record = leak(grew_until=at(grown), ended_at=at(ended), ending="gone", pauses=pauses)
    parts = record.lost_between_m3(at(0), at(cut)), record.lost_between_m3(at(cut), at(30))
    assert min(parts) >= 0 and sum(parts) == pytest.approx(record.lost_between_m3(at(0), at(30)))
