from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ops_service.planning.costs.tariff import PricePeriod, Tariff, overlay
from tests.support.basics import MONDAY

HOUR = timedelta(hours=1)


def hourly(prices, hours):
    return prices.at(3600 * np.arange(hours))[:, 0].tolist()


@pytest.mark.parametrize(
    ("start", "clock_hours"),
    [
        (datetime(2026, 3, 28, 23, tzinfo=UTC), [0, 1, 3, 4]),
        (datetime(2026, 10, 24, 22, tzinfo=UTC), [0, 1, 2, 2]),
    ],
)
def test_time_of_use_follows_the_clock_change(hill, start, clock_hours):
    tariff = Tariff(ZoneInfo("Europe/Rome"), tuple(range(24)))
    assert hourly(tariff.prices(hill, start, 4 * 3600), 4) == clock_hours


def test_a_series_that_ends_early_is_extended_with_a_notice(hill):
    tariff = Tariff(
        series=tuple(PricePeriod(MONDAY + k * HOUR, MONDAY + (k + 1) * HOUR, k) for k in range(24))
    )
    assert not tariff.prices(hill, MONDAY, 86_400).notices
    prices = tariff.prices(hill, MONDAY + 22 * HOUR, 4 * 3600)
    assert hourly(prices, 4) == [22, 23, 0, 1]
    assert "no price from 2026-03-03 00:00" in prices.notices[0]


def test_energy_is_priced_across_a_change(hill):
    prices = Tariff(hourly=(1.0,) + (3.0,) * 23).prices(hill, MONDAY, 7200)
    assert prices.energy_costs(np.array([1800, 5400]), np.array([[10.0], [0.0]])) == pytest.approx(
        [20]
    )


edges = st.lists(st.integers(0, 30), unique=True, max_size=10).map(sorted)


@given(edges, edges)
def test_new_prices_win_and_old_ones_fill_the_rest(old_edges, new_edges):
    old, new = (
        [
            PricePeriod(MONDAY + a * HOUR, MONDAY + b * HOUR, base + a)
            for a, b in zip(e[::2], e[1::2], strict=False)
        ]
        for e, base in ((old_edges, 0), (new_edges, 100))
    )
    for moment in (MONDAY + k * HOUR for k in range(30)):
        found, wanted = (
            [p.per_kwh for p in each if p.start <= moment < p.end]
            for each in (overlay(old, new), new + old)
        )
        assert found == wanted[:1]
