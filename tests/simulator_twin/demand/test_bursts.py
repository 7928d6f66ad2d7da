from datetime import timedelta

import numpy as np
import pytest

from simulator_twin.demand.bursts import BurstWatch, Hour
from tests.support.basics import MONDAY

MINUTE = timedelta(minutes=1)


def test_two_bursts_are_told_apart_and_a_repair_clears_one():
    watch, noise, counts = BurstWatch("zone", 1), np.random.default_rng(0), []
    for k in range(24 * 16):
        usual = 30 + 15 * np.sin(k * np.pi / 12)
        leaks = 6 * (k >= 200) + 10 * (280 <= k < 340)
        watch.add(
            Hour(
                MONDAY + 60 * k * MINUTE,
                k % 24,
                k // 24 % 7 > 4,
                usual + leaks + noise.normal(),
                usual,
            )
        )
        counts.append([round(burst.size_lps) for burst in watch.bursts])
    assert counts[199] == []
    assert counts[205] == counts[-1] == [pytest.approx(6, abs=1)]
    assert counts[285] == [pytest.approx(6, abs=1), pytest.approx(10, abs=2)]


def test_what_a_sunday_always_draws_is_no_burst():
    watch, noise, alarms = BurstWatch("zone", 1), np.random.default_rng(0), []
    for k in range(24 * 7 * 12):
        usual, day = 30 + 15 * np.sin(k * np.pi / 12), k // 24 % 7
        habit = 3.5 * (day == 6 and 10 <= k % 24 < 16)
        leak = 8 * (k >= 24 * 83 + 10)
        lps = usual + habit + leak + noise.normal(0, 0.7)
        watch.add(Hour(MONDAY + 60 * k * MINUTE, k % 24, day > 4, lps, usual))
        alarms += [k] * bool(watch.bursts)
    assert alarms[0] == 24 * 83 + 12
