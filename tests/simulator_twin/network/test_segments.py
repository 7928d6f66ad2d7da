from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator_twin.network.inp import parse_network
from simulator_twin.network.isolation.segments import (
    IsolationValve,
    segment_labels,
    segment_of,
    valves_at_every_end,
)
from tests.support.basics import DATA

DISTRICT = parse_network((DATA / "sim_district.inp").read_text())
EVERY_END = valves_at_every_end(DISTRICT)


def valves(*places):
    return [IsolationValve(place, *place.split("@")) for place in places]


def cut_off(segment, network=DISTRICT):
    return {network.node_ids[k] for k in np.flatnonzero(segment.cut_off)}


def test_a_segment_ends_at_its_valves_and_cuts_off_what_lies_beyond():
    layer = valves("ring@cross", "street@market", "branch@south", "trunk@cross")
    segment = segment_of(DISTRICT, layer, "ring")
    assert [valve.name for valve in segment.valves] == [
        "ring@cross",
        "street@market",
        "branch@south",
    ]
    assert {DISTRICT.link_ids[k] for k in segment.links} == {"ring", "street"}
    assert cut_off(segment) == {"south", "farms"}


def test_a_valve_that_will_not_shut_takes_in_the_next_segment():
    assert cut_off(segment_of(DISTRICT, EVERY_END, "gate")) == set()
    segment = segment_of(DISTRICT, EVERY_END, "gate", stuck=["gate@market"])
    assert {v.name for v in segment.valves} == {
        "gate@north", "street@market", "bypass@market", "reducer@market"
    }  # fmt: skip
    assert cut_off(segment) == {"market", "lower"}


def test_water_does_not_come_back_through_a_reducing_valve():
    text = (DATA / "sim_district.inp").read_text()
    network = parse_network(text.replace("[PUMPS]", "spare well lower 100 100 120\n[PUMPS]"))
    segment = segment_of(network, valves_at_every_end(network), "main")
    assert cut_off(segment, network) == {"cross", "north", "south", "market", "farms"}


@settings(max_examples=40)
@given(st.lists(st.sampled_from(EVERY_END)), st.sampled_from(DISTRICT.link_ids))
def test_the_valves_named_are_enough_and_each_is_needed(layer, link):
    segment = segment_of(DISTRICT, layer, link)
    assert np.array_equal(segment_of(DISTRICT, segment.valves, link).links, segment.links)
    for valve in segment.valves:
        wider = segment_of(DISTRICT, layer, link, [valve.name])
        assert len(wider.links) + len(wider.nodes) > len(segment.links) + len(segment.nodes)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "count"), [("random", 40), ("random", 150), ("strategic", 2)])
def test_segments_agree_with_wntr(kind, count):
    import wntr

    path = wntr.library.model_library.get_filepath("Net3")
    model = wntr.network.WaterNetworkModel(path)
    layer = wntr.network.generate_valve_layer(model, kind, count, seed=1)
    theirs = wntr.metrics.valve_segments(model.to_graph(), layer)
    network = parse_network(Path(path).read_text())
    listed = [IsolationValve(str(k), row.link, row.node) for k, row in layer.iterrows()]
    ours = np.concatenate(segment_labels(network, listed)).tolist()
    labels = [*theirs[0][list(network.node_ids)], *theirs[1][list(network.link_ids)]]
    assert len(set(zip(ours, labels, strict=True))) == len(set(ours)) == len(set(labels)) > 10
