import re

import pytest

from connectors.files.text import FileError
from ops_service.rehearsal.demo_networks import example_network
from ops_service.site.load import load_site, read_network, site_from_network
from ops_service.site.review.model_file import model_warnings
from ops_service.site.review.model_run import run_warnings
from simulator_twin.network.inp import parse_network
from tests.support.basics import HILL, NET3, shared, waterops
from tests.support.model_files import MODELS, town

CURVED_TANK = ("16 0\n", "16 0 vc\n")


@pytest.fixture
def doctor(tmp_path):
    def examine(*changes, **keys):
        (tmp_path / "a.inp").write_text(town(*changes))
        site = site_from_network(tmp_path / "a.inp", **keys)
        return model_warnings(site) + run_warnings(site)

    return examine


def efficiency(*percents):
    points = "".join(f"ef {30 * k} {percent}\n" for k, percent in enumerate(percents))
    return "[PATTERNS]", f"{points}[ENERGY]\npump P1 effic ef\n[PATTERNS]"


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("effic_nan", "line 23: efficiency curve ef of pumps P1, P2 is never above 0%.*; give"),
        ("badvol", "line 23: volume curve vc of tank T falls from 1200 to 0 .*; give"),
        ("curves_us", "line 10: tank T has a diameter of 0, .*; give it any diameter above 0"),
        ("idle_tank", r"line 11: nothing can fill or drain tank OLD, .*; open pipe p9 \(line 17\)"),
    ],
)
def test_faults_of_the_file_are_named_without_a_run(name, said):
    (found,) = model_warnings(read_network(MODELS / f"{name}.inp"))
    assert re.match(said, found)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (("hc 50 58", "hc 10 60\nhc 30 65\nhc 70 40"), "line 22: head curve hc of pump P1 rises from 60 to 65 .*; make"),
        (("hc 50 58", "hc 0 60\nhc 30 60\nhc 70 40"), "line 22: head curve hc of pump P1 does not fall"),
        (("hc 50 58", "hc 0 60\nhc 50 59.9\nhc 51 0"), "line 23: .* falls too suddenly .*; add a fourth"),
        (("hc 50 58", "hc 0 58"), "line 21: head curve hc of pump P1 has its one point .*; give the duty"),
        (("hc 50 58", "hc 50 58\nhc 20 70"), "line 22: curve hc has x = 20 after 50.*; list"),
        ((" HEAD hc", ""), "line 17: pump P1 has no head curve and no power.*; add HEAD"),
        (("3 0.5 6", "3 6 0.5"), "line 10: invalid lower/upper levels for tank T.*; the columns"),
        ((*CURVED_TANK, "hc 50 58", "hc 50 58\nvc 0 0\nvc 4 800"), "line 23: volume curve vc of tank T spans the levels 0 to 4 .*; extend"),
    ],
)  # fmt: skip
def test_what_epanet_refuses_gets_its_line_and_mend(doctor, changes, said):
    with pytest.raises(FileError, match=said):
        doctor(*changes)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (efficiency(40, 120, 60), "line 23: efficiency curve ef of pump P1 is 120% at a flow of 30"),
        (efficiency(-5, 70, 60), "line 22: .* is -5%"),
        (efficiency(40, 0, 60), "line 23: .* is 0%"),
        (efficiency(0.4, 0.8, 0.6), "line 22: .* is never above 0.8%.*; give efficiencies in percent"),
        (efficiency(60, 0, 0), "line 17: pump P1 works where its efficiency curve is 0"),
        (("[END]", "[ENERGY]\nGlobal Efficiency 0.75"), "line 36: the pumps' global efficiency is 0.75%"),
        (("hc 50 58", "hc 10 -5\nhc 50 -20"), "line 21: head curve hc of pump P1 begins at"),
        (("3 0.5 6", "3 3 3"), "line 10: tank T has 3 as both its minimum and its maximum"),
        (("6 16 0", "6 0 0"), "line 10: tank T has a diameter of 0.*; give its diameter"),
        (("day 1.2", "day" + " 1" * 30), "line 24: pattern day has 41 factors in one row"),
        (("250 120\np4", "250 120 0 Closed\np4"), r"line 10: nothing can fill or drain tank T.*p3 \(line 14\)"),
        (("p3 C T 300 250 120", "p3 T C 300 250 120 0 CV"), "line 10: nothing can fill tank T, .* check valve p3"),
        (("150 120", "150 120 0 Closed"), r"line 6: no water can ever reach consumer E.*pipe p4 \(line 15\)"),
        (("V B D", "V D B"), r"line 6: no water can ever reach consumer E.* turn round valve V \(line 19\)"),
        (("[TIMES]", "LINK p4 CLOSED AT TIME 2:15\nLINK p4 OPEN AT TIME 2:45\n[TIMES]"), r"line 6: .* cut off consumer E for 30 min in all, first at \+2:15.*pipe p4"),
        (("PRV 35", "PSV 60"), r"line 19: valve V \(PSV\) cannot both .* consumer E.*; lower its setting"),
        (("PRV 35", "FCV 6"), r"line 19: valve V \(FCV\) cannot both .* first at \+6:00.*; raise"),
        (("PRV 35", "PRV 350"), r"line 19: the setting of valve V \(line 19\) is never reached"),
        (("PRV 35", "FCV 50"), r"line 19: the setting of valve V \(line 19\) is never reached"),
        (("[VALVES]", "P2 R A HEAD weak\n[VALVES]", "hc 50 58", "hc 50 58\nweak 10 20"), r"line 18: .* pump P2 runs without flow for 1440 min in all, first at \+0:00"),
        (("[END]", "Trials 2"), r"line 32: .* do not balance .* first at \+0:00.*\[OPTIONS\]: Trials 500$"),
    ],
)  # fmt: skip
def test_each_kind_of_fault_is_named(doctor, changes, said):
    found = doctor(*changes)
    assert any(re.match(said, each) for each in found), found


@pytest.mark.parametrize(
    "changes",
    [
        (),
        efficiency(0, 60, 80, 0),
        ("PRV 35", "PSV 10"),
        ("ABOVE 5", "ABOVE 7"),
        ("250 120\np4", "250 120 0 Closed\np4", "[TIMES]", "LINK p3 OPEN AT TIME 1\n[TIMES]"),
        (*CURVED_TANK, "hc 50 58", "hc 50 58\nvc 0 0\nvc 6 1200"),
    ],
)
def test_a_sound_model_gets_no_finding(doctor, changes):
    assert doctor(*changes) == []


def test_a_missing_number_is_named():
    (found,) = model_warnings(parse_network(town("day .5", "day NaN")))
    assert found.startswith("line 23: day has NaN in place of a number")


def test_a_consumer_that_is_never_reached_is_named_once(doctor):
    assert len(doctor("150 120", "150 120 0 Closed")) == 1


def test_a_tank_behind_a_valve_that_the_site_works_is_not_dead():
    site = site_from_network(MODELS / "idle_tank.inp", response={"valves": ["p9"]})
    assert model_warnings(site) == []


@pytest.mark.parametrize("path", [example_network("Net1"), NET3, HILL], ids=lambda path: path.stem)
def test_the_examples_are_sound(path):
    site = site_from_network(path)
    assert model_warnings(site) + run_warnings(site) == []


def test_check_prints_the_findings_and_exits_with_0(tmp_path):
    (tmp_path / "a.inp").write_text(town("PRV 35", "PSV 60", *efficiency(0, 0)))
    (tmp_path / "site.toml").write_text('network = "a.inp"')
    lines = waterops("check", "site.toml", cwd=tmp_path).stdout.splitlines()
    assert lines[0].startswith("site.toml is valid")
    assert lines[1].startswith("warning: a.inp, line 22: efficiency curve ef")
    assert lines[2].startswith("warning: a.inp, line 19: valve V (PSV)")


@pytest.mark.long
def test_the_public_cases_are_sound():
    paths = sorted(shared("cases").glob("*.toml"))
    for path in paths:
        site = load_site(path)
        assert model_warnings(site) == [], path
        # Anytown has no rules to start its pumps, so its tanks do run dry.
        assert [said for said in run_warnings(site) if "running empty" not in said] == [], path
    assert paths


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("ky11", r"do not balance .* first at \+0:00, .* it balances with"),
        ("cydbp", "pump Z2_Z4_1 runs without flow"),
        ("ky17", "efficiency curve PE1 .* never above 0%"),
    ],
)
def test_the_faults_of_real_networks_are_found(name, said):
    site = site_from_network(shared(f"networks/utilities/{name}.inp"))
    assert any(re.search(said, each) for each in model_warnings(site) + run_warnings(site))
