"""A sudden rise in demand is noticed within its first hour, also on a first day."""

from datetime import timedelta

import numpy as np
import pytest

from simulator_twin.demand.bursts import BurstWatch, Hour
from tests.support.basics import MONDAY


def daily(hour):
    return 30 + 15 * np.sin(hour * np.pi / 12)


def high_hours(demand, pattern=daily, hours=120):
    watch, noise, found = BurstWatch("zone", 1000), np.random.default_rng(0), []
    for k in range(hours):
        at = MONDAY + timedelta(hours=k)
        watch.add(Hour(at, k % 24, False, demand(k) + noise.normal(0, 0.5), pattern(k)))
        found += [k] * watch.high_demand.is_high
    return found


@pytest.mark.parametrize("first", [0, 12, 60])
def test_high_demand_lasts_from_its_first_hour_until_just_after_its_last(first):
    found = high_hours(lambda k: daily(k) + 9 * (first <= k < first + 36))
    assert found == list(range(first, first + 37))


def test_a_rise_that_stays_becomes_usual():
    assert high_hours(lambda k: daily(k) + 9 * (k >= 30)) == list(range(30, 78))


def test_a_busy_day_that_the_pattern_foresees_is_not_high():
    def weekly(k):
        return daily(k) * (1.4 if k // 24 == 2 else 1)

    assert high_hours(weekly, weekly) == []


def test_a_pattern_that_is_hours_early_gives_no_high_demand_after_the_first_day():
    assert [k for k in high_hours(lambda k: daily(k - 2)) if k >= 24] == []


def test_a_very_variable_demand_is_high_less_often_than_by_the_fixed_share(monkeypatch):
    noise, factors = np.random.default_rng(1), [0.0]
    for _ in range(24 * 20):
        factors.append(0.8 * factors[-1] + 0.06 * noise.normal())  # 10%, as a standard deviation

    def found():
        return set(high_hours(lambda k: daily(k) * (1 + factors[k]) + 20 * (k >= 470), hours=480))

    adaptive = found()
    monkeypatch.setattr("simulator_twin.demand.high_demand.LEAST_SPREADS", 0)
    assert set(range(470, 480)) <= adaptive < found()


def test_a_burst_is_new_for_two_days_though_its_alarm_stands():
    watch, new = BurstWatch("zone", 1), []
    for k in range(24 * 10):
        at = MONDAY + timedelta(hours=k)
        watch.add(Hour(at, k % 24, False, daily(k) + 4 * (k >= 170), daily(k)))
        new += [k] * watch.has_new_burst
    assert watch.bursts and new == list(range(172, 218))
