import numpy as np
import pytest

from ops_service.reports.hydraulics import warnings
from ops_service.site.load import read_network
from simulator_twin.hydraulics.simulation import simulate
from simulator_twin.network.inp import parse_network
from simulator_twin.network.model import Model
from tests.support import plain_epanet
from tests.support.basics import shared
from tests.support.model_files import MODELS, town


def run(*changes):
    return simulate(Model(parse_network(town(*changes))))


@pytest.mark.parametrize("level", ["0.5", "3", "6"])
def test_a_tank_that_starts_full_or_empty_runs_as_in_plain_epanet(level):
    changes = ("T 60 3", f"T 60 {level}", "ABOVE 5", "ABOVE 7", "BELOW 2", "BELOW 0.4")
    changes += ("[TIMES]", "[STATUS]\nP1 0.85\n[TIMES]") if level == "0.5" else ()
    changes += ("24:00", "2:00", "day .5", "day 2")
    ours, theirs = run(*changes), plain_epanet.run(town(*changes).encode(), "2.3")
    flows = [theirs.flow_at("p3", time_s) for time_s in ours.times_s]
    assert ours.flows_lps[:, ours.network.links["p3"]] == pytest.approx(flows, abs=0.01)
    assert warnings(ours) == []


def test_a_psv_that_cannot_hold_its_setting_is_named():
    said = warnings(simulate(Model(read_network(MODELS / "psv.inp"))))
    assert "valve V cannot both hold its setting and supply E, first at +0:00" in said


def test_an_fcv_set_below_the_demand_beyond_it_is_named():
    assert warnings(run("PRV 35", "FCV 6")) == [
        "valve V cannot both hold its setting and supply E, first at +6:00"
    ]


def test_a_cut_between_two_reports_is_not_missed():
    results = run("[TIMES]", "LINK p4 CLOSED AT TIME 2:15\nLINK p4 OPEN AT TIME 2:45\n[TIMES]")
    assert results.unsupplied == {"E": [8100]}
    assert "first at +2:15: E" in warnings(results)[0]


@pytest.mark.parametrize("option", ["Stop", "Continue 10"])
def test_a_run_that_needs_more_trials_than_the_file_allows_is_warned_of(option):
    results = run("[END]", f"Trials 2\nUnbalanced {option}\n[END]")
    assert results.unbalanced_s[0] == 0
    assert "did not balance" in warnings(results)[0]


@pytest.mark.long
def test_each_utility_agrees_with_plain_epanet_or_is_warned_of():
    warned = set()
    for path in sorted(shared("networks/utilities").glob("*.inp")):
        network = read_network(path)
        ours = simulate(Model(network), 86_400)
        if any("did not balance" in said for said in warnings(ours)):
            warned.add(path.stem)
            continue
        data = path.read_bytes().replace(b"[END]", b"[TIMES]\nDuration 24\n[END]")
        theirs = plain_epanet.run(data, "2.3", links=())
        for tank in network.tanks:
            levels = theirs.level_at(tank.id, np.array(ours.times_s))
            assert ours.pressures_m[:, tank.node] == pytest.approx(levels, abs=0.01), path
    assert "ky11" in warned
    assert len(warned) <= 3
