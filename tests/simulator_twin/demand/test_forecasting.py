from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service.site.twin_setup import make_calendar
from simulator_twin.demand.calendar import Calendar
from simulator_twin.demand.forecasting import forecast

ROME = Calendar(
    ZoneInfo("Europe/Rome"),
    {date(2026, 1, 6), date(2026, 2, 11), date(2026, 3, 3), date(2026, 4, 8)},
)


def town(days, noise=0.5):
    """Hourly times from New Year 2026, true demands and noisy ones: mornings are late on rest days."""
    times = datetime(2026, 1, 1, tzinfo=UTC).timestamp() + 3600 * np.arange(24 * days)
    local = [datetime.fromtimestamp(t, ROME.zone) for t in times]
    peaks = [
        10 if moment.weekday() > 4 or moment.date() in ROME.holidays else 7 for moment in local
    ]
    true = np.array(
        [
            10 + 12 * np.exp(-((m.hour - peak) ** 2) / 4)
            for m, peak in zip(local, peaks, strict=True)
        ]
    )
    return times, true, true + np.random.default_rng(0).normal(0, noise, len(true))


@pytest.mark.parametrize(
    "day", [86, 88, 97], ids=["into the clock change", "a Monday", "a holiday"]
)
def test_the_forecast_knows_the_clock_and_calendar_through_gaps(day):
    times, true, noisy = town(100)
    kept = np.random.default_rng(1).random(len(times)) > 0.2
    kept[24 * (day - 6) : 24 * (day - 3)] = False
    found = forecast((times[kept], noisy[kept]), times[24 * day], 48, ROME)
    assert np.abs(found.expected - true[24 * day :][:48]).mean() < 0.3


def test_the_interval_covers_about_nine_in_ten():
    times, _, noisy = town(90)
    covered = []
    for start in range(24 * 70, 24 * 90, 24):
        found, real = forecast((times, noisy), times[start], 24, ROME), noisy[start : start + 24]
        covered.append((found.low <= real) & (real <= found.high))
    assert 0.85 <= np.mean(covered) <= 0.95


def test_weather_helps_where_it_matters():
    times, true, noisy = town(90)
    heat = np.repeat(np.random.default_rng(2).normal(size=90), 24)
    errors = [
        np.mean(
            [
                np.abs(
                    forecast((times, noisy + 2 * heat), times[k], 24, ROME, weather).expected
                    - (true + 2 * heat)[k : k + 24]
                )
                for k in range(24 * 82, 24 * 90, 24)
            ]
        )
        for weather in ([], [(times, heat)])
    ]
    assert errors[1] < 0.6 * errors[0]


@settings(max_examples=20)
@given(st.integers(1, 24 * 20), st.integers(1, 200))
def test_a_forecast_never_looks_ahead(start, hours):
    times, _, noisy = town(21)
    whole, cut = (
        forecast((times[:end], noisy[:end]), times[0] + 3600 * start, hours, ROME)
        for end in (None, start)
    )
    assert (whole.expected == cut.expected).all()
    assert len(whole.expected) == hours
    assert ((whole.low <= whole.expected) & (whole.expected <= whole.high)).all()


def test_with_no_history_the_pattern_is_the_forecast():
    times, true, _ = town(2)
    found = forecast((times[:0], true[:0]), times[0], 48, ROME, pattern=(times, true))
    assert found.expected == pytest.approx(true)


def test_holidays_follow_the_time_zone():
    assert date(2026, 4, 25) in make_calendar(ROME.zone).holidays
    assert date(2026, 4, 25) not in make_calendar(ROME.zone, "none").holidays
    assert date(2026, 7, 1) in make_calendar(ROME.zone, more=[date(2026, 7, 1)]).holidays
