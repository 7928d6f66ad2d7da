"""Which pumps and valves are found to fill each tank."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service.site.load import parse_network, read_network
from simulator_twin.network.graph.feeders import Feeders, find_feeders
from simulator_twin.network.model import Model
from tests.support.control.sites import DATA


def model_of(tanks, pipes, pumps, more=""):
    """Links are given as name, from and to. Any other node is a junction, but for the well."""
    nodes = {node for _, *ends in [*pipes, *pumps] for node in ends} - {"well", *tanks}
    sections = {
        "JUNCTIONS": [f"{node} 0 1" for node in sorted(nodes)],
        "RESERVOIRS": ["well 0"],
        "TANKS": [f"{tank} 30 3 0 6 10 0" for tank in tanks],
        "PIPES": [f"{name} {a} {b} 100 200 120" for name, a, b in pipes],
        "PUMPS": [f"{name} {a} {b} HEAD curve" for name, a, b in pumps],
        "CURVES": ["curve 30 50"],
        "OPTIONS": ["Units LPS"],
    }
    text = "".join(f"[{name}]\n" + "\n".join(lines) + "\n" for name, lines in sections.items())
    return Model(parse_network(f"{text}{more}\n[END]\n"))


@settings(max_examples=40)
@given(st.data())
def test_in_a_tree_of_zones_each_tank_is_filled_by_its_own_station_and_main_alone(data):
    """A station has pumps side by side, and may have a booster after them with no tank between."""
    tanks, pipes, pumps, expected = [], [], [], {}
    for k in range(data.draw(st.integers(1, 5))):
        source = data.draw(st.sampled_from(["well", *(f"town{j}" for j in range(k))]))
        own = [(f"pump{k}_{n}", source, f"out{k}") for n in range(data.draw(st.integers(1, 3)))]
        outlet = f"out{k}"
        if data.draw(st.booleans()):
            own.append((f"booster{k}", outlet, outlet := f"high{k}"))
        for name, *ends in (f"main{k}", outlet, f"tank{k}"), (f"supply{k}", f"tank{k}", f"town{k}"):
            pipes.append((name, *data.draw(st.permutations(ends))))
        tanks.append(f"tank{k}")
        pumps += own
        expected[f"tank{k}"] = {name for name, _, _ in own}, (f"main{k}",)
    found = find_feeders(model_of(tanks, pipes, pumps), [name for name, _, _ in pipes])
    assert {tank: (set(each.pumps), each.valves) for tank, each in found.items()} == expected


def test_a_tank_with_a_booster_and_a_gravity_feed_has_both():
    model = Model(read_network(DATA / "sim_booster.inp"))
    assert find_feeders(model, ["feed"]) == {
        "low": Feeders(("lift",), ()),
        "high": Feeders(("booster",), ("feed",)),
    }


@pytest.mark.parametrize("valves, pumps", [([], ()), (["link"], ("lift",))])
def test_a_closed_pipe_leads_to_a_tank_only_if_it_can_be_opened(valves, pumps):
    pipes = [("main", "out", "near"), ("link", "out", "far")]
    model = model_of(["near", "far"], pipes, [("lift", "well", "out")], "[STATUS]\nlink CLOSED")
    assert find_feeders(model, valves)["far"] == Feeders(pumps, tuple(valves))


def test_a_booster_does_not_fill_the_tank_that_it_draws_on_through_a_reducing_valve():
    pipes = [("main", "out", "tank"), ("supply", "tank", "town"), ("lane", "high", "top")]
    pumps = [("lift", "well", "out"), ("booster", "town", "high")]
    model = model_of(["tank"], pipes, pumps, "[VALVES]\nback top town 100 PRV 20 0")
    assert find_feeders(model)["tank"].pumps == ("lift",)


def test_both_sources_of_net3_fill_all_three_of_its_tanks(net3):
    found = find_feeders(Model(net3))
    assert {tank: set(each.pumps) for tank, each in found.items()} == {
        tank: {"10", "335"} for tank in "123"
    }
