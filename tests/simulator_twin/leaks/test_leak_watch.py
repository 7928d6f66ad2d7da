from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from simulator_twin.leaks.losses import district_losses
from simulator_twin.leaks.notices import blind_spots, notices
from simulator_twin.leaks.search_area import search_area
from tests.support.basics import MONDAY
from tests.support.leaky_town import GAUGES, METER, Story, between, day_of, watched

WITH_AND_WITHOUT_GAUGES = pytest.mark.parametrize("gauges", [GAUGES, []], ids=["gauges", "flows"])


def test_a_burst_is_found_sized_located_and_seen_to_be_repaired():
    _, (found,) = watched(Story(13, {"e42": between(7.3, 11, 3)}))
    first, last = found.reported, found.latest
    assert day_of(first.reported_at) < 9.1 and day_of(first.since) == pytest.approx(7.3, abs=0.3)
    assert "e42" in first.area.pipes and first.area.probability > 0.7
    assert (first.district, first.is_growing) == ("district1", False)
    assert last.size_lps == pytest.approx(3, rel=0.15)
    assert last.lost_m3 == pytest.approx(3 * 86.4 * 3.7, rel=0.2)
    assert day_of(last.ended_at) == pytest.approx(11, abs=0.3) and not last.is_withdrawn


@pytest.mark.long
def test_a_growing_leak_and_a_burst_are_found_while_an_earlier_leak_runs():
    draws = {
        "s15": between(7, 99, 4),
        "e61": lambda day: 4 * np.clip((day - 12) / 12, 0, 1) ** 2,
        "s45": between(25, 99, 2),
    }
    _, found = watched(Story(28, draws))
    assert [pipe in f.reported.area.pipes for pipe, f in zip(draws, found, strict=True)] == [
        True
    ] * 3
    assert [each.reported.is_growing for each in found] == [False, True, False]
    assert [each.latest.size_lps for each in found] == pytest.approx([4, 4, 2], rel=0.25)


@pytest.mark.long
def test_a_report_rests_on_the_past_alone():
    story = Story(14, {"e42": between(7.3, 99, 3), "s05": between(11.2, 99, 5)})
    (early,), (late, _) = (watched(replace(story, days=days))[1] for days in (10, 14))
    assert early.reported == late.reported


@pytest.mark.long
@WITH_AND_WITHOUT_GAUGES
@pytest.mark.parametrize(
    "event",
    [
        {"draws_lps": {"e42": between(15.1, 15.25, 30)}},
        {"draws_lps": {"e42": between(15.7, 15.9, 30)}},
        {"demand": between(15, 22, 1.3, 1)},
        {"demand": lambda day: 1 + 0.6 * (15 <= day < 22 and day % 1 > 0.7)},
        {"demand": lambda day: 1 + 0.01 * day},
        {"demand": lambda day: 0.8 if day % 7 >= 5 else 1},
        {"new_pump_on": 15.4},
        {"spoil": lambda day, values: day > 15.4 and values.update(meter=1.08 * values["meter"])},
    ],
    ids=["night fire", "day fire", "hot week", "watering", "season", "weekends", "pump", "meter"],
)
def test_what_is_no_leak_raises_no_alarm(event, gauges):
    assert watched(Story(27, **event), [METER, *gauges])[1] == []


@pytest.mark.long
@pytest.mark.parametrize("lie", [lambda m: m - 0.5, lambda m: 50.0, lambda m: np.nan])
def test_a_faulty_gauge_is_no_leak_and_hides_none(lie):
    def spoil(day, values):
        values["gauge33"] = lie(values["gauge33"]) if day > 8.3 else values["gauge33"]

    _, (found,) = watched(Story(17, {"e42": between(13.5, 99, 3)}, spoil=spoil))
    assert "e42" in found.reported.area.pipes


@pytest.mark.long
@WITH_AND_WITHOUT_GAUGES
def test_the_repair_of_a_leak_that_was_always_there_is_no_leak(gauges):
    assert watched(Story(22, {"e42": between(0, 15.4, 3)}), [METER, *gauges])[1] == []


def test_the_night_flow_alone_gives_the_district_the_size_and_the_repair():
    watch, (found,) = watched(Story(26, {"e42": between(15.4, 21.5, 3)}), [METER])
    first, last = found.reported, found.latest
    assert (first.area, first.district) == (None, "district1")
    assert day_of(first.reported_at) < 18.1 and first.size_lps == pytest.approx(3, rel=0.2)
    assert day_of(last.ended_at) == 22 and not last.is_withdrawn
    assert "only a leak's district is known" in notices(watch)[0]


@pytest.mark.long
def test_the_night_flow_shows_a_leak_that_grows_for_weeks():
    _, (found,) = watched(Story(60, {"e42": lambda day: 0.1 * max(day - 20, 0)}), [METER])
    assert found.reported.is_growing and day_of(found.reported.reported_at) < 45
    assert found.latest.size_lps == pytest.approx(4, rel=0.25) and not found.latest.ended_at


def test_a_crew_that_hears_nothing_moves_the_search():
    watch, (found,) = watched(Story(10, {"e42": between(7.3, 99, 2.5)}), [METER, *GAUGES[:4]])
    before = found.latest.area
    probabilities = watch.probabilities[found.latest.number]
    after = search_area(watch.pressures.locator.distances, probabilities, [before.listen_at])
    assert after.listen_at != before.listen_at
    assert dict(after.likeliest).get(before.listen_at, 0) < dict(before.likeliest)[before.listen_at]
    assert found.latest.gauge_at not in [gauge.element for gauge in GAUGES[:4]] + [None]


def meter_reads(lie, first, end):
    def spoil(day, values):
        values["meter"] = lie(values["meter"]) if first <= day < end else values["meter"]

    return spoil


@pytest.mark.long
@WITH_AND_WITHOUT_GAUGES
@pytest.mark.parametrize("lie", [lambda q: 0.0, lambda q: -q, lambda q: 20.0, lambda q: q / 100])
def test_a_failed_meter_is_no_leak_and_is_named(lie, gauges):
    watch, found = watched(Story(20, spoil=meter_reads(lie, 12.3, 15.3)), [METER, *gauges])
    assert found == []
    assert any("district1 has no water balance on" in each for each in blind_spots(watch))


def test_a_meter_that_is_the_wrong_way_round_gives_no_figures():
    watch, _ = watched(Story(10, spoil=meter_reads(lambda q: -q, 0, 99)), [METER])
    (loss,) = district_losses(watch)
    assert (loss.used_lps, loss.loss_lps) == (None, None)
    assert "the direction of its meters, on lift" in notices(watch)[-1]


def test_a_frozen_meter_is_named_with_its_last_good_day():
    watch, _ = watched(Story(10, spoil=meter_reads(lambda q: 20.0, 6.1, 99)), [METER])
    assert blind_spots(watch)[0] == (
        "meter is missing, frozen or impossible for 3.7 days, "
        f"and last read well on {(MONDAY + timedelta(days=6)).date()}"
    )
    assert blind_spots(watched(Story(10), [METER])[0]) == []
