from dataclasses import replace

import numpy as np
import pytest

from ops_service.site.load import read_network
from simulator_twin.hydraulics.consumers.demand_relations import relation_table
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.model import Model
from tests.support.basics import shared

PUBLISHED = {
    "fixed": (83.2, 57.1, 56.8, -20.3, -177.5, 62.5),
    "wagner": (88.2, 71.4, 72.0, 36.7, 5.3, 26.2),
    "germanopoulos": (88.6, 72.6, 73.2, 41.0, 16.6, 22.9),
    "gupta": (88.1, 71.0, 71.6, 35.3, 1.5, 27.3),
    "fujiwara": (88.5, 72.1, 72.8, 39.5, 12.7, 24.1),
    "tucciarelli": (88.5, 72.2, 72.8, 39.5, 12.8, 24.0),
    "tanyimboh": (88.4, 72.0, 72.6, 38.8, 10.9, 24.6),
}
RELATIONS = [*list(PUBLISHED)[1:], "shirzad"]


def snapshot(model, factor=1):
    factors = {model.network.node_ids[k]: factor for k in model.network.consumers}
    return Engine(replace(model, demand_factors=factors)).run([], 0, "demands")


@pytest.mark.parametrize("relation", PUBLISHED)
def test_the_published_table(relation):
    network = read_network(shared("networks/fourloop.inp"))
    trace = snapshot(Model(network, demand_model=relation))
    pressures = trace.pressures_m(np.array([network.nodes[node] for node in "23569"]))[0]
    assert [*pressures, trace.field("delivered")[0, network.nodes["9"]]] == pytest.approx(
        PUBLISHED[relation], abs=0.1
    )


def assert_on_the_curve(model, factor):
    trace, consumers = snapshot(model, factor), model.network.consumers
    pressures, table = (
        trace.pressures_m(consumers)[0],
        relation_table(model.demand_model, model.required_pressure_m),
    )
    wanted, drawn = (trace.field(name)[0, consumers] for name in ("wanted", "delivered"))
    assert not trace.unbalanced_s
    assert (drawn >= wanted * (np.interp(pressures - 0.05, *table) - 0.005) - 0.01).all()
    assert (drawn <= wanted * (np.interp(pressures + 0.05, *table) + 0.005) + 0.01).all()
    return drawn.sum() / wanted.sum()


@pytest.mark.parametrize("relation", RELATIONS)
@pytest.mark.parametrize("factor", [1.5, 3])
def test_each_consumer_ends_on_its_curve(net3, relation, factor):
    assert (
        assert_on_the_curve(Model(net3, demand_model=relation, required_pressure_m=70), factor)
        < 1.25
    )


@pytest.mark.parametrize("name", ["fourloop", "modena", "biws"])
@pytest.mark.long
def test_public_networks_converge_short_of_water(name):
    network = read_network(shared(f"networks/{name}.inp"))
    for relation in RELATIONS:
        shares = [
            assert_on_the_curve(Model(network, demand_model=relation), f) for f in (1, 1.5, 3)
        ]
        assert shares == sorted(shares, reverse=True)


@pytest.mark.parametrize("relation", RELATIONS)
def test_the_swarm_agrees(hill, relation):
    model = Model(hill, demand_model=relation, required_pressure_m=40)
    ours, theirs = snapshot(model, 12), snapshot(replace(model, swarm=True), 12)
    assert not theirs.unbalanced_s
    assert ours.pressures_m(hill.consumers) == pytest.approx(
        theirs.pressures_m(hill.consumers), abs=0.05
    )
