"""The Python API's DataFrames."""

import subprocess
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from ops_service import (
    forecast,
    load_site,
    plan_frames,
    plan_pumps,
    simulate,
    simulate_frames,
    site_from_network,
    with_prices,
)
from ops_service.site.twin_setup import make_twin
from simulator_twin.network.model import Action
from tests.support.basics import HILL, MONDAY, hill_site
from tests.support.peers import command
from tests.support.workbooks import workbook

ROME = "Europe/Rome"
HOURS = pd.date_range("2026-03-02", periods=24, freq="h")
PRICES = pd.Series([300.0] * 12 + [10.0] * 12, HOURS, name="EUR/MWh")


def hours(*counts):
    return pd.to_timedelta(counts, unit="h")


@pytest.fixture(scope="module")
def site():
    return site_from_network(HILL, timezone=ROME)


@pytest.fixture(scope="module")
def plan(site):
    return plan_pumps(with_prices(site, PRICES), evaluations=20)


@pytest.fixture(scope="module")
def demand():
    """Three weeks on the local clock, ending as the clocks go forward."""
    times = pd.date_range("2026-03-08", "2026-03-28 23:00", freq="h")
    noise = np.random.default_rng(0).normal(0, 0.05, len(times))
    return pd.DataFrame({"north": 10 + 3 * np.sin(times.hour * np.pi / 12) + noise}, times)


@pytest.mark.long
def test_pandas_is_imported_only_when_it_is_needed():
    script = (
        f"import sys, ops_service as api; site = api.site_from_network({str(HILL)!r});"
        "api.simulate(site); print('pandas' in sys.modules);"
        "api.simulate_frames(site); print('pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"False", b"True"]


def test_a_simulation_has_the_values_of_the_dict(site):
    frames, plain = simulate_frames(site, hours=6), simulate(site, hours=6)
    assert frames["flow_lps"].index.total_seconds().tolist() == plain["times_s"]
    for name, part, key in (("pressure_m", "nodes", "farm"), ("demand_lps", "nodes", "farm"), ("flow_lps", "links", "lift")):  # fmt: skip
        assert frames[name][key].tolist() == pytest.approx(plain[part][key][name], abs=1e-3)
    assert list(frames["level_m"]) == ["hill"]


def test_a_plan_as_frames(plan):
    frames = plan_frames(plan, start=MONDAY)
    assert frames["summary"].loc[0, ["cost", "own_rules.cost"]].tolist() == [plan.cost, plan.own_rules.cost]  # fmt: skip
    assert frames["levels_m"]["hill"].tolist() == plan.levels_m["hill"]
    assert frames["prices_per_kwh"].loc["2026-03-02 13:00Z"].item() == pytest.approx(0.01)
    assert [Action(*row) for row in frames["actions"].itertuples(index=False)] == plan.actions
    speeds = frames["schedule"]["pump_speed", "lift"]
    assert speeds.tolist() == [plan.speed_at("lift", (t - MONDAY).total_seconds()) for t in speeds.index]  # fmt: skip
    assert frames["pumps"]["id"].tolist() == ["lift"]
    assert frames["shortfalls"].empty
    assert "asset" in frames["shortfalls"]


def test_each_form_of_a_plan_replays_it(site, plan):
    by_date = plan_frames(plan, start=MONDAY)["schedule"]
    frames = plan_frames(plan)
    for schedule in (plan, frames["actions"], frames["schedule"], by_date, by_date["pump_speed"]):
        levels = simulate_frames(site, schedule)["level_m"]["hill"]
        times_s = (levels.index - levels.index[0]).total_seconds()
        assert len(levels) == 25
        assert levels.tolist() == pytest.approx([plan.level_at("hill", t) for t in times_s], abs=0.002)  # fmt: skip


def test_valves_stand_beside_pumps(plan, tmp_path):
    valve = "[VALVES]\nfeed outlet village 100 FCV 0\n[PUMPS]"
    (tmp_path / "fed.inp").write_text(HILL.read_text().replace("[PUMPS]", valve))
    site = site_from_network(tmp_path / "fed.inp")
    actions = [
        Action(0, "pump_speed", "lift", 1.0),
        Action(0, "link_status", "feed", 0.0),
        Action(5400, "link_status", "feed", 1.0),
        Action(5400, "valve_setting", "feed", 2.0),
    ]
    schedule = plan_frames(plan.model_copy(update={"actions": actions}))["schedule"]
    assert schedule.loc[hours(1, 1.5, 2)].fillna(-1).to_dict("list") == {
        ("pump_speed", "lift"): [1, 1, 1],
        ("link_status", "feed"): [0, 1, 1],
        ("valve_setting", "feed"): [-1, 2, 2],
    }
    flows = simulate_frames(site, schedule, hours=2)["flow_lps"]["feed"]
    assert flows[hours(1, 2)].tolist() == pytest.approx([0, 2], abs=0.01)


def test_a_plan_without_actions_leaves_the_own_rules(site, plan):
    frames = plan_frames(plan.model_copy(update={"actions": []}))
    own = simulate_frames(site)["level_m"]
    for name in ("actions", "schedule"):
        pd.testing.assert_frame_equal(simulate_frames(site, frames[name])["level_m"], own, atol=0.002)  # fmt: skip


@pytest.mark.parametrize(
    ("schedule", "said"),
    [
        (pd.DataFrame({"lifts": [1]}, hours(0)), "no pump 'lifts'.*did you mean 'lift'"),
        (pd.DataFrame({"lift": [1, 0]}), "plain numbers"),
        (pd.DataFrame({"lift": ["on"]}, hours(0)), "not numbers"),
        (pd.DataFrame({"lift": [-1]}, hours(0)), "no less than 0"),
        (pd.DataFrame({"lift": [1, 0]}, hours(0, 0)), "different values"),
        (pd.DataFrame({("speed", "lift"): [1]}, hours(0)), "no kind 'speed'"),
        (pd.DataFrame({("link_status", "main"): [0.5]}, hours(0)), "give 0 or 1"),
        ({"lift": [1]}, "give a DataFrame"),
    ],
)
def test_a_bad_schedule_is_refused(site, schedule, said):
    with pytest.raises(ValueError, match=said):
        simulate_frames(site, schedule)


@pytest.mark.parametrize(
    ("prices", "options"),
    [
        (PRICES, {}),
        (PRICES[::-1].tz_localize(ROME).tz_convert("Asia/Tokyo"), {}),
        (PRICES.rename(None) / 1000, {}),
        (PRICES.rename("price") / 10, {"unit": "cents_per_kwh"}),
        (PRICES.shift(freq="h"), {"stamped_at": "end"}),
        (PRICES.reset_index(), {}),
        (PRICES.to_period(), {}),
        (pd.DataFrame({"start": HOURS, "end": HOURS.shift(1), "per_kwh": PRICES.array / 1000}), {}),
    ],
)
def test_prices_in_each_form(site, prices, options):
    starts, ends, per_kwh = zip(*with_prices(site, prices, **options).price_series, strict=True)
    assert [*starts, ends[-1]] == list(pd.date_range("2026-03-01 23:00Z", periods=25, freq="h"))
    assert per_kwh == pytest.approx((PRICES / 1000).tolist())
    assert site.price_series == ()


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
@pytest.mark.parametrize("minutes", [60, 15])
def test_local_prices_across_a_change_of_the_clocks(site, day, minutes):
    edges = pd.date_range(day, periods=1 + 360 // minutes, freq=f"{minutes}min", tz=ROME)
    local, values = edges.tz_localize(None), np.arange(len(edges) - 1.0)
    for prices, stamped_at in [
        (pd.Series(values, local[:-1]), "start"),
        (pd.Series(values, local[1:]), "end"),
        (pd.DataFrame({"start": local[:-1], "end": local[1:], "price": values}), "start"),
    ]:
        found = with_prices(site, prices, stamped_at=stamped_at).price_series
        assert found == tuple(zip(edges.tz_convert("UTC"), edges.tz_convert("UTC")[1:], values, strict=False))  # fmt: skip


@pytest.mark.parametrize(
    ("prices", "said"),
    [
        (pd.Series([1.0, 2.0]), "index must hold times"),
        (pd.DataFrame({"a": PRICES, "b": PRICES}), "pass the one column"),
        (PRICES * np.nan, "all are missing"),
        (PRICES[:0], "it is empty"),
        (pd.Series([1.0], [datetime.fromisoformat("2026-03-29 02:30")]), "skipped"),
        (pd.DataFrame({"start": HOURS, "end": HOURS.shift(2), "price": 1.0}), "overlaps the next"),
    ],
)
def test_bad_prices_are_refused(site, prices, said):
    with pytest.raises(ValueError, match=said):
        with_prices(site, prices)


def test_a_forecast_follows_the_local_clock(demand):
    with pytest.warns(UserWarning, match="column '7' is left empty"):
        found = forecast(demand.reindex(columns=["north", 7]), "2026-03-29", timezone=ROME, intervals=True)  # fmt: skip
    assert found.index.tolist() == list(pd.date_range("2026-03-29", periods=24, freq="h", tz=ROME))
    expected = 10 + 3 * np.sin(found.index.hour * np.pi / 12)
    assert found["north"].tolist() == pytest.approx(expected.tolist(), abs=0.3)
    assert ((found["north low"] < found["north"]) & (found["north"] < found["north high"])).all()
    assert found[7].isna().all()


@pytest.mark.long
def test_frames_and_workbooks_give_the_forecast_of_the_command(tmp_path, demand, capsys):
    times = pd.date_range("2026-03-08", "2026-03-28 23:00", freq="h")
    weather = pd.DataFrame({"heat": np.random.default_rng(1).normal(15, 3, len(times))}, times)

    def rows(frame):
        return [["time", *frame], *zip(frame.index.to_pydatetime(), frame.iloc[:, 0], strict=True)]

    book, out = tmp_path / "record.xlsx", tmp_path / "out.csv"
    book.write_bytes(workbook(Demand=rows(demand), Station=rows(weather)))
    sheets = "--sheet", "Demand", "--weather", book, "--weather-sheet", "Station"
    command(capsys, "forecast", book, *sheets, "--start", "2026-03-28", "--timezone", ROME, "--out", out)  # fmt: skip
    found = forecast(demand.tz_localize(ROME), "2026-03-28", weather=weather)
    assert pd.read_csv(out)["north"].tolist() == pytest.approx(found["north"].tolist(), abs=1e-3)
    with pytest.warns(UserWarning, match="sheet 'Demand' is read"):
        from_file = forecast(book, "2026-03-28", timezone=ROME, weather=weather)
    pd.testing.assert_frame_equal(from_file, found)
    keys = 'forecast = { weather_file = "record.xlsx", weather_sheet = "Stations" }'
    with pytest.raises(ValueError, match=r"set forecast\.weather_sheet to one of: 'Demand'"):
        make_twin(load_site(hill_site(tmp_path, keys)))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"start": "2020-01-01"}, "no column can be forecast"),
        ({"start": "soon"}, "is no time"),
        ({"hours": 0}, "whole number from 1"),
        ({"timezone": "Rome"}, "Europe/Rome"),
        ({"weather": pd.DataFrame({"sky": "grey"}, HOURS)}, "weather: column 'sky' holds string"),
    ],
)
def test_a_forecast_that_cannot_be_made_is_refused(demand, options, said):
    with pytest.raises(ValueError, match=said):
        forecast(demand, **{"start": "2026-03-29"} | options)
