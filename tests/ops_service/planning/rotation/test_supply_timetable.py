from dataclasses import replace
from datetime import UTC, datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service.planning.rotation.problem import Allowance, RotationProblem, ZonePast
from ops_service.planning.rotation.rules import Rules
from ops_service.planning.rotation.trimming import Trimmer
from ops_service.planning.supply_timetable import (
    DailyOutage,
    Seam,
    SupplyTimetable,
    clock_time,
    midnight_from,
)
from ops_service.site.problems.planning import offline_inputs
from tests.ops_service.planning.rotation.test_rotation_planner import NAMES, town_site

DAY, HOUR = timedelta(days=1), 3600
ROME, MONDAY = ZoneInfo("Europe/Rome"), datetime(2027, 7, 5, tzinfo=UTC)
PROBLEM = RotationProblem(
    (Allowance(1),), max_outage_s=4 * HOUR, min_supply_s=2 * HOUR, leeway_s=900
)
RULES = Rules(PROBLEM, range(0, 25 * HOUR, HOUR))


@st.composite
def daily_hours(draw):
    hours = []
    for off, on in draw(st.lists(st.tuples(st.integers(1, 4), st.integers(2, 9)), max_size=4)):
        hours += ([0] * off + [1] * on) * (len(hours) + off + on <= 24)
    day = sum(on << hour for hour, on in enumerate(hours + [1] * (24 - len(hours))))
    return [
        DailyOutage(zone="a", start=clock_time(from_s), minutes=(until_s - from_s) // 60)
        for from_s, until_s in RULES.outages(
            RULES.turned(day, draw(st.integers(0, 23))), ZonePast()
        )
        if from_s >= 0
    ]


@given(daily_hours(), daily_hours())
def test_the_rules_hold_where_one_timetable_gives_way_to_another(old_hours, new_hours):
    old, at = SupplyTimetable(daily_from=MONDAY, daily=old_hours), midnight_from(MONDAY + DAY, ROME)
    before = old.outages(MONDAY, at, ROME)
    new = Seam(ROME, 4 * HOUR, 2 * HOUR).changeover(before, at, new_hours)
    outages = new.outages(MONDAY, at + 3 * DAY, ROME)
    assert [o.start for o in outages if o.start < at] == [o.start for o in before]
    assert all(timedelta(0) < o.end - o.start <= timedelta(hours=4) for o in outages)
    assert all(b.start - a.end >= timedelta(hours=2) for a, b in pairwise(outages))
    later = [o.start.astimezone(ROME).time() for o in outages if at + DAY <= o.start < at + 2 * DAY]
    assert later == sorted(each.start for each in new_hours)


def test_the_hours_follow_the_local_clock_when_it_changes():
    start = datetime(2027, 3, 26, 23, tzinfo=UTC)
    hours = [DailyOutage(zone="a", start=time(7, 15), minutes=150)]
    outages = SupplyTimetable(daily_from=start, daily=hours).outages(start, start + 2 * DAY, ROME)
    assert [f"{o.start:%H:%M}-{o.end:%H:%M}" for o in outages] == ["06:15-08:45", "05:15-07:45"]


@settings(max_examples=12, deadline=None)
@given(st.floats(0.6, 0.95), st.integers(0, 12 * HOUR))
def test_trimming_uses_the_water_and_moves_nothing_far_or_at_the_last_moment(share, settled_s):
    inputs = offline_inputs(town_site(available_share=share), "rotation")
    problem = replace(inputs.rotation, midnights_s=(), leeway_s=900)
    cuts = [
        problem.cut(zone, (first + k) * HOUR + 900, (first + k + 3) * HOUR - 900)
        for k, zone in enumerate(NAMES)
        for first in (6, 16)
    ]
    trimmer = Trimmer(inputs.scenario, problem, cuts, dict.fromkeys(NAMES, settled_s))
    found = trimmer.best()
    for cut in found.cuts:
        for real_s, told_s in ((cut.shut_s, cut.from_s), (cut.open_s, cut.until_s)):
            assert -900 <= real_s - told_s < 900
            assert real_s == told_s or min(real_s, told_s) >= settled_s
    least, most = (trimmer.at([way]).spare_shares[0] for way in (1, -1))
    assert found.spare_shares[0] == pytest.approx(min(max(0, least), most), abs=0.004)


def test_trimming_never_does_away_with_a_short_outage():
    inputs = offline_inputs(town_site(available_share=0.95), "rotation")
    problem = replace(inputs.rotation, midnights_s=(), leeway_s=900)
    short = problem.cut(NAMES[0], 6 * HOUR, 6 * HOUR + 1800)
    (cut,) = Trimmer(inputs.scenario, problem, [short], {}).at([1]).cuts
    assert (cut.shut_s - short.from_s, cut.open_s - cut.shut_s) == (600, 600)
