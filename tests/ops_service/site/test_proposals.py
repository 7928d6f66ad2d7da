"""What `init` keeps of a network file, and the plan that follows from it."""

import shutil

import pytest

from ops_service import load_site, plan_pumps
from ops_service.offline import plan
from ops_service.planning.ranks import is_worse, severities
from ops_service.site.load import read_network
from ops_service.site.proposal.site_file import propose_site
from ops_service.site.review.commissioning import warnings
from tests.support.model_files import MODELS, town


def proposed(folder, name=None, text=None, more=""):
    network, path = folder / "model.inp", folder / "site.toml"
    shutil.copyfile(MODELS / f"{name}.inp", network) if name else network.write_text(text)
    path.write_text(propose_site(read_network(network), network.name) + more)
    return load_site(path)


def planned(site):
    found = plan_pumps(site, evaluations=60)
    assert not is_worse(severities(found.shortfalls), severities(found.own_rules.shortfalls))
    return found


def hours(found):
    return {pump.id: pump.hours for pump in found.pumps}


def test_the_saving_is_no_more_than_the_bill(tmp_path):
    own = planned(proposed(tmp_path, "saving")).own_rules
    assert own.cost == pytest.approx(10_555, abs=1)
    assert 0 <= own.saving < own.cost
    assert abs(own.stored_water_credit) < 100


IDLE_TANK_KEYS = """
[pressure]
valves = ["V"]
[rotation]
available_share = 0.9
max_outage_hours = 4
zones.low = { nodes = ["E"], inlets = ["p4"] }
[response]
hydrants = ["C"]
[incident]
source = "A"
rate_g_per_s = 1
start_minute = 0
end_minute = 120
respond_minute = 60
"""


@pytest.mark.parametrize("planner", ["pumps", "pressure", "rotation", "response", "all"])
def test_an_idle_tank_fails_no_planner(tmp_path, planner):
    site = proposed(tmp_path, "idle_tank", more=IDLE_TANK_KEYS)
    found = plan(site, planner, evaluations=60)
    assert [each.text for each in found.shortfalls if each.asset == "OLD"] == []
    assert "nothing can fill or drain tank OLD, so it is held to no limit" in found.notices
    assert not [text for text in warnings(site) if "OLD runs empty" in text]


def test_the_plan_for_an_idle_tank_has_no_shortfall(tmp_path):
    assert planned(proposed(tmp_path, "idle_tank")).shortfalls == []


def test_a_consumer_that_the_own_rules_cut_off_gets_a_floor_that_it_can_reach(tmp_path):
    site = proposed(tmp_path, "no_rules")
    assert 0 < site.keys.limits.node_min_pressure_m["C"] < 13
    found = planned(site)
    assert found.shortfalls == []
    assert "consumer C is cut off from any source, first at +8:" in str(found.own_rules.shortfalls)


@pytest.mark.parametrize(
    ("name", "change", "speeds"),
    [
        ("overspeed", (), (1.25, 1.25)),
        (None, ("P1 OPEN IF", "P1 1.1 IF", "[TIMES]", "[STATUS]\nP1 0.95\n[TIMES]"), (0.95, 1.1)),
    ],
)
def test_the_files_speeds_are_kept(tmp_path, name, change, speeds):
    site = proposed(tmp_path, name, town(*change))
    assert tuple(site.pump_keys("P1").speed_range) == speeds
    found = planned(site)
    assert found.shortfalls == []
    assert all(speeds[0] <= action.value <= speeds[1] for action in found.actions if action.value)


def test_a_pump_that_the_file_keeps_closed_is_out_of_service(tmp_path):
    site = proposed(tmp_path, "standby")
    assert [site.pump_keys(pump).out_of_service for pump in ("P1", "OLD")] == [False, True]
    found = planned(site)
    assert hours(found)["OLD"] == 0 < hours(found)["P1"]


def test_the_files_prices_are_kept_pump_by_pump(tmp_path):
    site = proposed(tmp_path, "flatprice")
    assert site.keys.tariff.hourly is None
    found = planned(site)
    assert hours(found)["P1"] == 0
    assert found.cost == pytest.approx(0.05 * found.energy_kwh, rel=1e-3)
