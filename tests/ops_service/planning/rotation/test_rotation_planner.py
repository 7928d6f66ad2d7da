import csv
import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from icalendar import Calendar

from ops_service import load_site, plan, site_from_network
from ops_service.planning.budget import Budget
from ops_service.planning.pressure.planner import plan_valves
from ops_service.planning.rotation.evaluation import Evaluator
from ops_service.planning.rotation.merit import Merit
from ops_service.planning.rotation.planner import plan_rotation
from ops_service.planning.rotation.problem import Allowance, RotationProblem, ZonePast
from ops_service.planning.rotation.rules import Rules
from ops_service.planning.rotation.search import keep_within_water, try_whole
from ops_service.rehearsal.demo_networks import town
from ops_service.reports.valve_text import explain_rotation
from ops_service.site.errors import SiteError
from ops_service.site.problems.planning import offline_inputs
from ops_service.site.review.commissioning import warnings
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.indices import resilience, supply_scores
from simulator_twin.network.model import Action
from tests.support.basics import hill_site, shared, waterops

DAY, HOUR = 86_400, 3600
NAMES = ("north", "west", "east", "south")
ZONES = {n: {"nodes": [f"{n}{k}" for k in range(1, 7)], "inlets": [f"{n}_inlet"]} for n in NAMES}


def town_site(more=None, **rotation):
    keys = {"available_share": 0.7, "max_outage_hours": 4, "priority": ["hospital"], "zones": ZONES}
    return site_from_network(town().network, rotation=keys | rotation, **more or {})


def hours_on(found, zone):
    outages = next(each for each in found.rotation.zones if each.zone == zone).outages
    return [not any(o.from_s <= h * HOUR < o.until_s for o in outages) for h in range(24)]


def runs_around_the_clock(hours):
    turn = next((k for k in range(24) if hours[k] != hours[k - 1]), 0)
    return [(on, len(list(run))) for on, run in itertools.groupby(hours[turn:] + hours[:turn])]


@given(st.integers(1, 2**24 - 2), st.integers(1, 6), st.integers(1, 4), st.integers(0, 14))
def test_the_rules_agree_with_counting_by_hand(row, outage, supply, operations):
    problem = RotationProblem((Allowance(1),), False, 0, outage * HOUR, supply * HOUR, operations)
    runs = runs_around_the_clock([bool(row >> h & 1) for h in range(24)])
    expected = len(runs) <= operations and all(n >= supply if on else n <= outage for on, n in runs)
    assert Rules(problem, range(0, DAY + 1, HOUR)).allows(row, ZonePast()) == expected


def test_an_outage_under_way_counts_toward_the_limit():
    rules = Rules(
        RotationProblem((Allowance(1),), min_supply_s=2 * HOUR, midnights_s=()),
        range(0, DAY + 1, HOUR),
    )
    assert rules.allows(rules.always - 1, ZonePast(False, HOUR))
    assert not rules.allows(rules.always - 3, ZonePast(False, HOUR))
    assert not rules.allows(rules.always - 1, ZonePast(True, HOUR))
    assert rules.allows(rules.always, ZonePast(False, 9 * HOUR, 99))


def test_resilience_is_the_share_of_failed_hours_that_recover():
    met = np.array([[1, 1, 0], [0, 1, 0], [0, 1, 0], [1, 1, 0], [0, 1, 0]], dtype=bool)
    assert resilience(met).tolist() == pytest.approx([2 / 3, 1, 0])


@pytest.mark.parametrize("demand_model", ["fixed", "wagner", "shirzad"])
def test_a_shut_zone_has_no_pressure_and_draws_nothing(demand_model):
    site = town_site(
        {"hydraulics": {"demand_model": demand_model}, "leakage": {"coefficient_lps_per_km": 0.01}}
    )
    engine = Engine(site.model)
    plain = engine.run([], 2 * HOUR, "demands")
    trace = engine.run(
        [Action(0, "supply", "east", 0), Action(HOUR, "supply", "east", 1)], 2 * HOUR, "demands"
    )
    east = site.model.supply_zone_of == 2
    assert trace.delivered_lps[0, east].sum() < 1e-3
    assert not trace.pressures_m(site.network.consumers)[0, east].any()
    assert trace.supplied[0].tolist() == (~east).tolist()
    assert trace.wanted_lps[0] == pytest.approx(plain.wanted_lps[0], rel=1e-4)
    assert trace.delivered_lps[-1] == pytest.approx(plain.delivered_lps[-1], rel=0.01)


@pytest.mark.parametrize("keys", [{}, {"household_refill": 1.0}])
def test_household_tanks_take_back_what_they_lacked(keys):
    site = town_site(household_storage_hours=6, **keys)
    actions = [Action(6 * HOUR, "supply", "east", 0), Action(9 * HOUR, "supply", "east", 1)]
    trace, east = Engine(site.model).run(actions, DAY, "demands"), site.model.supply_zone_of == 2
    had, wanted = (each[:, east].sum(axis=1) for each in (trace.delivered_lps, trace.wanted_lps))
    assert had[trace.row_at(9 * HOUR)] > 1.5 * wanted[trace.row_at(9 * HOUR)]
    assert trace.steps_s @ had == pytest.approx(trace.steps_s @ wanted, rel=1e-3)


@pytest.mark.parametrize("inflow", [2, 10])
def test_household_tanks_draw_by_the_root_of_the_pressure_so_the_nearest_take_most(inflow):
    site = town_site(household_storage_hours=12, household_inflow=inflow)
    actions = [Action(0, "supply", "east", 0), Action(9 * HOUR, "supply", "east", 1)]
    trace, east = Engine(site.model).run(actions, DAY, "demands"), site.model.supply_zone_of == 2
    row, means = (
        trace.row_at(10 * HOUR if inflow == 2 else 9 * HOUR),
        trace.steps_s @ trace.wanted_lps / DAY,
    )
    drawn = (trace.delivered_lps[row] / means)[east]
    pressures = trace.pressures_m(site.network.consumers)[row, east]
    assert drawn == pytest.approx(inflow * np.sqrt(pressures / 30), rel=0.07)
    assert drawn.argmax() == 0
    assert (pressures.min() > 30) if inflow == 2 else (drawn[0] > 1.5 * drawn[-1])


def test_a_timetable_keeps_every_rule_and_beats_equal_turns():
    found = plan(town_site(min_supply_hours=3, max_operations=6), "rotation", evaluations=500)
    figures = found.rotation
    assert not found.shortfalls
    assert 0.69 < figures.supplied_share <= 0.70005
    assert figures.uniformity > figures.round_robin.uniformity
    assert figures.lowest_share >= figures.round_robin.lowest_share
    for zone in NAMES:
        runs = runs_around_the_clock(hours_on(found, zone))
        assert len(runs) <= 6
        assert all(n >= 3 if on else n <= 4 for on, n in runs)


@pytest.mark.long
def test_a_volume_counts_leakage_and_too_little_is_a_shortfall():
    leaky = {"leakage": {"coefficient_lps_per_km": 0.01}}
    site = town_site(leaky, available_share=None, available_m3_per_day=3500)
    trace = Engine(site.model).run(plan(site, "rotation", evaluations=300).actions, DAY, "demands")
    assert (
        3400 < trace.steps_s @ (trace.delivered_lps.sum(axis=1) + trace.leakage_lps) / 1000 <= 3501
    )
    starved = plan(town_site(available_share=0.1), "rotation", evaluations=100)
    assert "more than the water available" in starved.shortfalls[0].text


def test_a_zone_that_feeds_a_priority_consumer_is_never_cut():
    zones = {**ZONES, "north": {**ZONES["north"], "inlets": ["north_inlet", "trunk2", "trunk3"]}}
    site = town_site(zones=zones, available_share=0.8)
    assert all(hours_on(plan(site, "rotation", evaluations=200), "north"))
    assert "zone north feeds a priority consumer, so it is never cut" in list(warnings(site))


def test_check_names_inlets_that_leak_or_starve():
    zones = {
        **ZONES,
        "east": {**ZONES["east"], "inlets": ["east_main2"]},
        "west": {**ZONES["west"], "inlets": ["trunk1"]},
    }
    said = "\n".join(warnings(town_site(zones=zones, priority=[])))
    assert "the inlets of zone east do not isolate it: east1, east2" in said
    assert "shutting zone west starves zone north" in said
    assert not [text for text in warnings(town_site()) if "zone" in text]


@pytest.mark.long
def test_replanning_makes_up_for_the_past():
    inputs = offline_inputs(town_site(), "rotation")
    past = dict.fromkeys(NAMES, ZonePast(True, DAY, 0, 800, 1000, 0.8 * DAY))
    past["east"] = ZonePast(True, DAY, 0, 400, 1000, 0.4 * DAY)
    scenario, live = inputs.scenario, replace(inputs.rotation, midnights_s=(), past=past)
    found = plan_rotation(scenario, live, Budget(evaluations=400), np.random.default_rng(0))
    off_s = {n: sum(c.until_s - c.from_s for c in found.cuts if c.zone == n) for n in NAMES}
    assert off_s.pop("east") < min(off_s.values())


def zones_off(found):
    return 4 - np.sum([hours_on(found, zone) for zone in NAMES], axis=0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("key", "burden"),
    [
        ("prefer_staggered", lambda found: (zones_off(found) ** 2).sum() / zones_off(found).sum()),
        ("prefer_waking_hours", lambda found: zones_off(found)[6:22].sum()),
        ("prefer_few_operations", lambda found: len(found.actions)),
    ],
)
def test_each_preference_eases_its_burden_and_still_beats_equal_turns(key, burden):
    none = dict.fromkeys(("prefer_staggered", "prefer_waking_hours", "prefer_few_operations"), 0)
    plain, eased = (
        plan(town_site(**none | {key: w}), "rotation", evaluations=700) for w in (0, 10)
    )
    assert burden(eased) < 0.9 * burden(plain)
    assert eased.rotation.uniformity >= eased.rotation.round_robin.uniformity
    assert eased.rotation.lowest_share >= eased.rotation.round_robin.lowest_share


@pytest.mark.long
def test_no_further_hour_could_be_supplied_with_the_water_that_is_left():
    site = town_site(prefer_few_operations=100, prefer_staggered=100)
    found = plan(site, "rotation", evaluations=300)
    day = Engine(site.model).run([], DAY, "demands")
    hours_m3 = [
        3.6 * day.wanted_lps[day.row_at(h * HOUR), site.model.supply_zone_of == k].sum()
        for k, zone in enumerate(NAMES)
        for h, is_on in enumerate(hours_on(found, zone))
        if not is_on
    ]
    assert found.rotation.available_m3[0] - found.rotation.used_m3[0] < min(hours_m3)


def test_a_timetable_that_is_a_little_over_the_water_is_brought_within_it():
    inputs = offline_inputs(town_site(available_share=0.99), "rotation")
    evaluator = Evaluator(
        inputs.scenario, inputs.rotation, Budget(evaluations=1), np.random.default_rng(0)
    )
    merit = Merit(evaluator)
    over = try_whole(evaluator, merit, [evaluator.rules.always] * 4)
    mended = keep_within_water(evaluator, merit, over)
    assert merit.is_affordable(mended.total)
    assert not merit.is_affordable(over.total)


def test_with_enough_water_nobody_is_cut_and_only_ways_that_fit_are_compared():
    enough, short = (
        plan(town_site(available_share=s), "rotation", evaluations=40) for s in (1, 0.7)
    )
    assert not any(zone.outages for zone in enough.rotation.zones)
    assert "No rotation" in "\n".join(explain_rotation(enough.rotation, DAY))
    assert "No rotation" not in "\n".join(explain_rotation(short.rotation, DAY))


@pytest.mark.parametrize("evaluations", [1, 10, 60])
def test_even_a_starved_search_is_no_worse_than_equal_turns(evaluations):
    figures = plan(town_site(available_share=0.62), "rotation", evaluations=evaluations).rotation
    assert figures.uniformity >= figures.round_robin.uniformity
    assert figures.lowest_share >= figures.round_robin.lowest_share


@pytest.mark.long
def test_inlets_open_early_so_that_a_zone_has_refilled_when_its_outage_ends():
    zones = {**ZONES, "east": {**ZONES["east"], "refill_minutes": 50}}
    site = town_site(refill_minutes=20, zones=zones)
    found = plan(site, "rotation", evaluations=300)
    for zone in found.rotation.zones:
        early_s = 60 * (50 if zone.zone == "east" else 20)
        opened = [a.at_s for a in found.actions if a.target == zone.zone and a.value and a.at_s]
        assert opened == [each.until_s - early_s for each in zone.outages]
        assert all(o.until_s % HOUR == 0 < o.until_s - o.from_s <= 4 * HOUR for o in zone.outages)
    trace = Engine(site.model).run(found.actions, DAY, "demands")
    assert (trace.steps_s @ trace.delivered_lps).sum() <= 0.70005 * (
        trace.steps_s @ trace.wanted_lps
    ).sum()
    as_if_full = np.exp(np.log(trace.steps_s @ supply_scores(trace) / DAY).mean())
    assert found.rotation.uniformity < 0.98 * as_if_full


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"refill_minutes": 240}, "includes 240 min of refill_minutes"),
        ({"notify": ["radio"]}, "radio"),
        ({"household_refill": 2, "household_inflow": 5}, "not both"),
        ({"refill_minutes": 10, "zones": {}}, "it is for zones"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, said):
    with pytest.raises(SiteError, match=said):
        town_site(**keys)


@pytest.mark.long
def test_rotation_valves_and_pumps_make_one_plan_that_replays():
    more = {
        "limits": {"min_pressure_m": 20},
        "leakage": {"coefficient_lps_per_km": 0.006},
        "pressure": {"valves": ["east_inlet", "south_inlet"], "objective": "leakage"},
        "tariff": {"hourly": [0.05] * 8 + [0.3] * 16},
    }
    site = town_site(more)
    found = plan(site, evaluations=800)
    trace = Engine(site.model).run(found.actions, DAY, "demands")
    assert {action.kind for action in found.actions} == {"supply", "valve_setting", "pump_speed"}
    assert not found.shortfalls
    assert trace.while_supplied(trace.pressures_m(site.network.consumers))[:-1].min() > 19.99
    assert (trace.steps_s @ trace.delivered_lps).sum() <= 0.7 * (
        trace.steps_s @ trace.wanted_lps
    ).sum()
    assert found.pressure.leakage_lps < found.pressure.untouched.leakage_lps
    assert found.own_rules.saving > 0


@pytest.mark.long
def test_the_command_exports_the_timetable(tmp_path):
    keys = 'timezone = "Europe/Rome"\n[rotation]\navailable_share = 0.8\nzones."=a, b;".nodes = ["village"]\nzones.c.nodes = ["farm"]'
    files = (
        "--csv",
        tmp_path / "t.csv",
        "--ical",
        tmp_path / "t.ics",
        "--plot",
        tmp_path / "t.svg",
        "--html",
        tmp_path / "t.html",
    )
    site = hill_site(tmp_path, keys)
    found = json.loads(
        waterops(
            "plan", "rotation", site, "--evaluations", 200, "--day", "2026-03-02", *files
        ).stdout
    )
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    events = Calendar.from_ical((tmp_path / "t.ics").read_bytes()).walk("VEVENT")
    assert (rows[0]["zone"], rows[0]["start"]) == ("'=a, b;", "2026-03-02T00:00+01:00")
    assert (
        len(events)
        == [row["supply"] for row in rows].count("off")
        == sum(len(z["outages"]) for z in found["rotation"]["zones"])
        > 0
    )
    assert (tmp_path / "t.html").read_text().count("<section>") == 2
    assert events[0]["location"] == "=a, b;"
    assert [each["threshold"] for each in found["rotation"]["resilience"]] == [0.7, 0.9, 1.0]
    swarm = json.loads(
        waterops("plan", "rotation", site, "--evaluations", 300, "--method", "pso").stdout
    )
    assert swarm["rotation"]["supplied_share"] <= 0.8001


@pytest.mark.long
def test_the_published_network_comes_near_its_bound():
    found = plan(load_site(shared("cases/rotation-twoloop-50.toml")), "rotation", evaluations=2000)
    assert found.rotation.uniformity > 0.452
    assert not found.shortfalls


@pytest.mark.long
def test_a_pressure_valve_is_set_for_the_last_minutes_of_an_hour_in_which_its_zone_comes_on():
    more = {
        "limits": {"min_pressure_m": 20},
        "leakage": {"coefficient_lps_per_km": 0.006},
        "pressure": {"valves": ["east_inlet", "south_inlet"], "objective": "leakage"},
    }
    inputs = offline_inputs(town_site(more), "pressure")
    supply = [
        Action(4 * HOUR + 900, "supply", "south", 0),
        Action(8 * HOUR - 300, "supply", "south", 1),
    ]
    scenario, rng = inputs.scenario.given(supply), np.random.default_rng(0)
    valves = plan_valves(scenario, inputs.pressure, Budget(evaluations=60), rng, "default")
    trace = Engine(scenario.model).run([*supply, *valves.actions], DAY, "demands")
    lowest = trace.while_supplied(trace.pressures_m(scenario.network.consumers))[:-1].min(axis=1)
    assert 19.99 < lowest.min() <= lowest[trace.row_at(8 * HOUR - 300)] < 21
    south = trace.pressures_m(scenario.network.consumers)[:, scenario.model.supply_zone_of == 3]
    assert south[trace.row_at(8 * HOUR - 300)].min() < 21
