"""Where water-quality stations go."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ops_service.planning.response.station_impacts import Impacts, impacts_of, own_flows
from ops_service.planning.response.station_siting import choose
from ops_service.rehearsal.demo_networks import town
from ops_service.site.errors import SiteError
from ops_service.site.load import load_site, read_network
from ops_service.site.problems.stations import station_problem
from simulator_twin.network.model import Model
from simulator_twin.quality.sources import Injection
from tests.support.basics import hill_site, waterops


def table(harm_kg):
    harm_kg = np.array(harm_kg, dtype=float)
    return Impacts(harm_kg, harm_kg, np.full(len(harm_kg), 10.0))


def test_the_best_single_place_gives_way_to_a_better_pair():
    impacts = table([[4, 0, 10], [4, 10, 0]])
    assert choose(impacts, [], np.arange(3), 1) == [0]
    assert sorted(choose(impacts, [], np.arange(3), 2)) == [1, 2]
    assert choose(impacts, [1], np.array([0, 2]), 2) == [2], "a second would gain nothing"


@given(st.integers(0, 10_000), st.integers(1, 4))
def test_each_station_gains_less_than_the_last_and_no_move_helps(seed, count):
    impacts = table(np.random.default_rng(seed).integers(0, 11, (30, 8)))
    chosen = choose(impacts, [], np.arange(8), count)
    harms = [impacts.harm_with(chosen[:k]).mean() for k in range(len(chosen) + 1)]
    assert (np.diff(harms) < 0).all() and (np.diff(harms, 2) >= -1e-9).all()
    for k, other in itertools.product(range(count), range(8)):
        assert impacts.harm_with([*chosen[:k], other, *chosen[k + 1 :]]).mean() >= harms[-1] - 1e-9


def test_only_a_station_downstream_sees_an_injection_and_a_near_one_sooner():
    network = read_network(town().network)
    at, day_s = network.nodes, 86_400
    flows = own_flows(Model(network), 300, day_s)
    found = impacts_of(network, flows, [Injection(at["east0"], 28_800, 36_000, 1.0)], 0.1, day_s)
    (harm_kg,), (delay_s,) = found.harm_kg, found.delay_s
    assert found.unseen_kg[0] == pytest.approx(7.2, rel=0.03), "all that goes in is drunk"
    assert harm_kg[at["east0"]] < harm_kg[at["east6"]] < harm_kg[at["well"]] == found.unseen_kg[0]
    assert delay_s[at["east0"]] == 300 < delay_s[at["east6"]] < delay_s[at["well"]] == np.inf


def test_the_command_counts_the_stations_that_the_site_has(tmp_path):
    network = load_site(hill_site(tmp_path)).network
    has, barred = (network.node_ids[k] for k in network.consumers[:2])
    site = hill_site(tmp_path, f'[tags.cl]\nmeasure = "chlorine"\nelement = "{has}"\n')
    options = "--count", 1, "--injections", 200, "--not-at", barred, "--out", tmp_path / "s.json"
    said = waterops("site-sensors", site, *options).stdout
    now, added = json.loads((tmp_path / "s.json").read_text())["steps"]
    assert added["node"] in said and added["node"] not in (has, barred) and "As now" in said
    assert added["gain_kg"] == pytest.approx(now["consumed_kg"] - added["consumed_kg"])
    assert added["gain_kg"] > 0 and added["detected_share"] >= now["detected_share"] > 0


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ((99, 48, None, []), "only . nodes can have"),
        ((1, 48, None, ["nowhere"]), "no node 'nowhere'"),
        ((1, 48, 10**8, []), "--injections: .* the limit is"),
        ((1, 10**6, None, []), "--hours: .* the limit is"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(tmp_path, asked, cause):
    with pytest.raises(SiteError, match=cause):
        station_problem(load_site(hill_site(tmp_path)), *asked)
