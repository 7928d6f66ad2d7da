"""Each limit is checked twice: in the plan, and on the plan's export as plain EPANET runs it."""

from datetime import date, datetime

import numpy as np
import pytest

from ops_service import plan_pumps, site_from_network
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.reports.plan_inp import plan_as_inp
from ops_service.site.problems.planning import offline_problem
from tests.support import plain_epanet
from tests.support.basics import DATA, MONDAY, NIGHT_IS_CHEAP
from tests.support.model_files import town

TWO_SOURCES, TWO_TANKS = DATA / "two_sources.inp", DATA / "two_tanks.inp"
HOUR, DAY = 3600, datetime(2026, 3, 2)
JAGGED = [0.02, 0.3] * 12
RIVER, ALL = ["first", "second"], ["first", "second", "deep"]


class Replay:
    def __init__(self, network=TWO_SOURCES, hourly=NIGHT_IS_CHEAP, evaluations=80, **keys):
        site = site_from_network(network, tariff={"hourly": hourly}, **keys)
        self.plan = plan_pumps(site, evaluations=evaluations, day=DAY)
        export = plan_as_inp(self.plan.actions, self.plan.horizon_s, site.model)
        self.run = plain_epanet.run(export.data, "2.2")
        self.times_s, self.steps_s = self.run.times_s[:-1], np.diff(self.run.times_s)
        self.binding = {(each.limit, each.asset) for each in self.plan.binding}

    def flows_lps(self, *links):
        return sum(self.run.flows_lps[link][:-1] for link in links)

    def volume_m3(self, *links):
        return self.steps_s @ self.flows_lps(*links) / 1000

    def power_kw(self, *pumps):
        return sum(self.run.power_kw[pump][:-1] for pump in pumps)

    def is_on(self, link):
        return self.flows_lps(link) > 1

    def hours(self, link):
        return self.steps_s @ self.is_on(link) / HOUR

    def starts(self, link):
        return int((self.is_on(link) & ~np.roll(self.is_on(link), 1)).sum())


def sound(**keys):
    replay = Replay(**keys)
    assert replay.plan.shortfalls == []
    assert replay.run.warnings == {}
    for levels_m in replay.run.levels_m.values():
        assert levels_m.min() > 0.5
        assert levels_m[-1] > levels_m[0] - 0.01
    return replay


@pytest.fixture(scope="module")
def free():
    """With no limit, all three pumps run through the night."""
    return sound()


def test_dear_water_is_left_in_the_ground_and_the_bill_counts_both():
    replay = sound(sources={"well": {"cost_per_m3": 0.5}, "river": {"cost_per_m3": 0.02}})
    plan, river_m3 = replay.plan, replay.volume_m3(*RIVER)
    assert replay.hours("deep") == 0
    assert {each.id: each.volume_m3 for each in plan.sources} == pytest.approx(
        {"well": 0, "river": river_m3}, rel=1e-3, abs=0.1
    )
    assert plan.water_cost == pytest.approx(0.02 * river_m3, rel=1e-3)
    prices = np.array(NIGHT_IS_CHEAP)[replay.times_s // HOUR]
    energy_cost = replay.steps_s @ (prices * replay.power_kw(*ALL)) / HOUR
    assert plan.cost == pytest.approx(energy_cost + plan.water_cost, rel=1e-3)


def test_a_cheap_source_is_used_up_to_its_daily_licence():
    replay = sound(sources={"well": {"cost_per_m3": 0.5}, "river": {"daily_licence_m3": 1500}})
    assert 1425 < replay.volume_m3(*RIVER) <= 1500.1
    assert ("daily_licence", "river") in replay.binding


@pytest.mark.long
def test_a_yearly_licence_is_spread_over_the_days_that_are_left():
    river = {
        "yearly_licence_m3": 500_000,
        "licence_year_starts": "03-12",
        "drawn": {"on": date(2026, 3, 2), "m3": 490_000},
    }
    replay = sound(sources={"well": {"cost_per_m3": 0.5}, "river": river})
    assert 950 < replay.volume_m3(*RIVER) <= 1000.1
    assert ("licence_pace", "river") in replay.binding


@pytest.mark.long
def test_a_spent_yearly_licence_stops_its_source():
    well = {"yearly_licence_m3": 9000, "drawn": {"on": date(2026, 3, 2), "m3": 9000}}
    replay = sound(sources={"well": well})
    assert replay.hours("deep") == 0
    assert ("yearly_licence", "well") in replay.binding


@pytest.mark.long
def test_a_treatment_works_is_named_by_its_outlets(free):
    replay = sound(sources={"works": {"links": ["rising"], "max_flow_lps": 35}})
    assert replay.flows_lps("rising").max() <= 35 < free.flows_lps("rising").max()


def test_a_source_with_a_least_flow_never_stops(free):
    replay = sound(sources={"river": {"min_flow_lps": 20}})
    assert replay.flows_lps(*RIVER).min() >= 20 > free.flows_lps(*RIVER).min()


@pytest.mark.long
def test_one_that_may_stop_gives_its_least_flow_or_nothing():
    replay = sound(sources={"river": {"min_flow_lps": 45, "may_stop": True}})
    assert (replay.is_on("first") == replay.is_on("second")).all()
    assert 0 < replay.hours("first") < 12


@pytest.mark.long
def test_a_ramp_starts_and_stops_the_pumps_an_hour_apart(free):
    def fastest_lps(replay):
        times_s, flows = replay.times_s, replay.flows_lps(*RIVER)
        ago_s = (times_s[:, None] - (times_s + replay.steps_s)) % (24 * HOUR)
        return np.abs(flows[:, None] - flows)[ago_s < HOUR].max()

    replay = sound(sources={"river": {"max_change_lps_per_hour": 35}})
    assert fastest_lps(replay) <= 35 < fastest_lps(free)
    assert replay.flows_lps(*RIVER).max() > 55


@pytest.mark.long
def test_a_source_changes_its_flow_no_more_often_than_it_may():
    def changes(replay):
        flows = replay.flows_lps(*RIVER)
        return (np.abs(flows - np.roll(flows, 1)) > 10).sum()

    replay = sound(hourly=JAGGED, sources={"river": {"max_changes": 2}})
    assert changes(replay) <= 2 < changes(sound(hourly=JAGGED))


def test_no_more_pumps_run_than_the_station_allows(free):
    replay = sound(stations={"intake": {"pumps": RIVER, "max_running": 1}})
    assert not (replay.is_on("first") & replay.is_on("second")).any()
    assert (free.is_on("first") & free.is_on("second")).any()
    assert ("pumps_running", "intake") in replay.binding


def test_a_station_stays_under_its_power_cap(free):
    replay = sound(stations={"all": {"pumps": ALL, "max_power_kw": 50}})
    assert 40 < replay.power_kw(*ALL).max() <= 50 < free.power_kw(*ALL).max()
    assert ("power", "all") in replay.binding


@pytest.mark.parametrize(
    ("start", "end", "from_s", "until_s"),
    [
        ("02:10", "04:20", 7800, 15_600),
        (datetime(2026, 3, 1, 22), datetime(2026, 3, 2, 3), 0, 10_800),
        ("23:00", "02:00", 0, 7200),
    ],
)
@pytest.mark.long
def test_a_window_of_demand_response_is_kept_free(start, end, from_s, until_s):
    windows = [{"start": start, "end": end, "max_power_kw": 0}]
    replay = sound(stations={"all": {"pumps": ALL, "windows": windows}})
    inside = (replay.times_s < until_s) & (replay.times_s + replay.steps_s > from_s)
    assert replay.power_kw(*ALL)[inside].max() == 0
    assert replay.run.flow_at("deep", 6 * HOUR) > 1
    assert ("power", "all") in replay.binding


@pytest.mark.long
def test_equal_pumps_share_the_running():
    stations = {"intake": {"pumps": RIVER, "max_running": 1, "even_wear": True}}
    replay = sound(stations=stations, sources={"well": {"cost_per_m3": 0.5}})
    assert replay.hours("first") == pytest.approx(replay.hours("second"), abs=1)
    assert ("wear", "intake") in replay.binding


@pytest.mark.long
@pytest.mark.parametrize(
    "holds", [[], [{"start": DAY.replace(hour=12), "end": DAY.replace(hour=13)}]]
)
def test_the_pump_that_has_run_least_takes_the_duty(holds):
    stations = {"intake": {"pumps": RIVER, "max_running": 1, "even_wear": True}}
    replay = sound(
        stations=stations, pumps={"each": {"first": {"hours_run": 500}, "second": {"holds": holds}}}
    )
    assert replay.hours("first") <= 0.5 + len(holds) < 7 < replay.hours("second")


def test_uneven_wear_is_a_shortfall():
    site = site_from_network(TWO_SOURCES, stations={"intake": {"pumps": RIVER, "even_wear": True}})
    problem = offline_problem(site, MONDAY)
    run = Verifier(problem).assess(np.outer([1.0, 0, 0], np.ones(problem.slots)))
    assert [m.amount for m in run.shortfalls if m.limit == "wear"] == [-12]


@pytest.mark.long
def test_dear_starts_are_few_and_on_the_bill():
    replay = sound(hourly=JAGGED, pumps={"start_cost": 40})
    starts = sum(map(replay.starts, ALL))
    assert starts <= 1 < sum(map(sound(hourly=JAGGED).starts, ALL))
    assert replay.plan.start_cost == 40 * starts


@pytest.mark.long
def test_a_tank_turns_over_its_least_volume(tmp_path):
    def outflow_m3(replay):
        return replay.steps_s @ np.maximum(-replay.flows_lps("p3"), 0) / 1000

    (network := tmp_path / "town.inp").write_text(town())
    day_is_cheap = [0.3] * 6 + [0.05] * 15 + [0.3] * 3
    keys = {"network": network, "hourly": day_is_cheap}
    replay = sound(**keys, tanks={"T": {"min_turnover_share": 0.92}})
    assert outflow_m3(replay) >= 0.92 * np.pi * 8**2 * 6 - 1 > outflow_m3(sound(**keys))
    assert ("turnover", "T") in replay.binding


@pytest.mark.long
def test_a_transfer_valve_opens_while_pumping_is_cheap():
    left = Replay(TWO_TANKS)
    replay = sound(network=TWO_TANKS, pumps={"valves": ["transfer"]})
    night = replay.times_s < 8 * HOUR
    moved_m3 = replay.steps_s * replay.flows_lps("transfer") / 1000
    assert moved_m3[night].sum() > 0.9 * moved_m3.sum()
    assert replay.flows_lps("transfer").max() == pytest.approx(40, abs=0.1)
    assert replay.plan.cost < 0.7 * left.plan.cost
    for tank, levels_m in replay.plan.levels_m.items():
        assert replay.run.level_at(tank, replay.plan.times_s) == pytest.approx(levels_m, abs=0.01)


@pytest.mark.long
def test_a_valve_opens_no_more_often_than_it_may():
    keys = {
        "pumps": {"valves": ["transfer"]},
        "valves": {"each": {"transfer": {"max_openings": 1}}},
    }
    assert sound(network=TWO_TANKS, hourly=JAGGED, **keys).starts("transfer") == 1
