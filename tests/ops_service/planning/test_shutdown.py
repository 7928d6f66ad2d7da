import pytest

from ops_service import site_from_network
from ops_service.planning.budget import Budget
from ops_service.planning.combined import PlannerInputs
from ops_service.planning.what_ifs.shutdown import study_shutdown
from ops_service.reports.shutdown_text import explain_shutdown
from ops_service.site.problems.planning import offline_problem
from ops_service.site.problems.shutdown import shutdown_request
from ops_service.site.problems.valve_list import site_valves
from tests.support.basics import DATA, MONDAY

TWO_TANKS = (DATA / "two_tanks.inp").read_text()


def study(network, pipe, hours=24, from_h=0, stuck=(), budget=None, **keys):
    site = site_from_network(network, **keys)
    asked = shutdown_request(site, site_valves(site), pipe, stuck, 3600 * from_h, hours)
    return study_shutdown((PlannerInputs(offline_problem(site, MONDAY)), asked, budget))


def test_who_is_cut_off_is_counted_in_people_and_water():
    found = study(DATA / "two_tanks.inp", "lane", 5, 2, shutdown={"priority": ["lower", "upper"]})
    assert (found.cut_off.consumers, found.cut_off.priority) == (["lower"], ["lower"])
    assert found.cut_off.people == 10 * 86_400 / 200
    assert found.unanswered.unserved_m3 == pytest.approx(10 * 3.6 * 5, rel=0.01)
    assert found.unanswered.low_pressure.consumers == []


@pytest.mark.parametrize("pipe", ["inlet", "transfer"])
@pytest.mark.parametrize("status", ["", " 0 CV"])
def test_a_tank_lasts_as_long_as_its_water(tmp_path, pipe, status):
    line = "inlet   gate    low    100     200   120"
    (tmp_path / "net.inp").write_text(TWO_TANKS.replace(line, line + status))
    effects = study(tmp_path / "net.inp", pipe, limits={"min_pressure_m": 10}).unanswered
    hours = 1.5 * 314.16 / 36
    assert effects.tanks_last_hours == {"high": None, "low": pytest.approx(hours, abs=0.1)}
    assert effects.low_pressure.consumers == ["lower"]
    assert effects.unserved_m3 == pytest.approx(36 * (24 - hours), rel=0.05)
    assert study(tmp_path / "net.inp", pipe, 8).unanswered.tanks_last_hours["low"] is None


def test_only_pressures_that_the_shutdown_lowers_are_named():
    limits = {"min_pressure_m": 36, "node_min_pressure_m": {"lower": 50}}
    found = study(DATA / "sim_district.inp", "ring", 12, limits=limits, stuck=["ring@cross"])
    assert "cross" in found.cut_off.consumers and not found.unanswered.low_pressure.consumers
    effects = study(
        DATA / "sim_district.inp", "ring", 12, limits=limits | {"min_pressure_m": 41}
    ).unanswered
    assert (
        "south" in effects.low_pressure.consumers and "lower" not in effects.low_pressure.consumers
    )


def test_a_plan_fills_the_tank_before_its_main_is_shut():
    found = study(DATA / "sim_district.inp", "rising", 7, 6, budget=Budget(evaluations=150))
    assert found.unanswered.tanks_last_hours["hill"] < 7
    assert found.replanned.tanks_last_hours["hill"] is None and not found.replanned.unserved_m3
    assert not any(found.plan.speed_at("lift", 3600 * hour) for hour in range(6, 13))
    assert any(found.plan.speed_at("lift", 3600 * hour) for hour in range(13, 24))


def test_a_pipe_that_no_valve_parts_from_a_tank_is_not_called_isolated():
    found = study(DATA / "two_tanks.inp", "inlet", 2, stuck=["inlet@low"])
    assert found.sources_inside == ["low"] and found.stuck == ["inlet@low"]
    assert explain_shutdown(found).startswith("The known valves CANNOT isolate inlet")
    assert study(DATA / "two_tanks.inp", "inlet", 2).sources_inside == []


def test_a_pump_that_loses_its_outlet_is_to_be_stopped():
    found = study(DATA / "sim_district.inp", "lift", 2)
    assert found.pumps_to_stop == ["lift"] and "pumps first: lift" in explain_shutdown(found)
    assert study(DATA / "sim_district.inp", "ring", 2).pumps_to_stop == []


def test_a_stuck_valve_elsewhere_is_not_given_as_a_reason():
    found = study(DATA / "two_tanks.inp", "lane", 2, stuck=["inlet@low"])
    assert found.stuck == [] and "inlet@low is not needed here" in explain_shutdown(found)


def test_a_tank_that_empties_anyway_is_told_apart(tmp_path):
    shut = TWO_TANKS.replace("100     200   120\n", "100     200   120 0 Closed\n")
    (tmp_path / "net.inp").write_text(shut)
    assert "tank low empties even with no shutdown" in study(tmp_path / "net.inp", "lane").notices
    assert not any("empties" in each for each in study(DATA / "two_tanks.inp", "lane").notices)
