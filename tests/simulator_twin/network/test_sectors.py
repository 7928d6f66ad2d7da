import numpy as np
import pytest

from ops_service import load_site
from ops_service.rehearsal.demo_networks import example_network, town
from ops_service.site.load import read_network
from ops_service.site.review.commissioning import warnings
from simulator_twin.network.graph.sectors import find_sectors
from simulator_twin.network.graph.topology import without_source
from tests.support.basics import waterops

NETWORKS = [town().network, *map(example_network, ("Net1", "Net2", "Net3", "ky4", "ky10"))]


@pytest.mark.parametrize("path", NETWORKS, ids=lambda path: path.stem)
def test_any_sectors_can_be_shut_together_and_cut_off_only_their_own(path):
    network, rng = read_network(path), np.random.default_rng(0)
    sectors = list(find_sectors(network, network.base_demands_lps[network.consumers]).values())
    names, unfed = np.array(network.node_ids), without_source(network, ())
    assert len(sectors) >= 2
    for chosen in [*np.eye(len(sectors), dtype=bool), *(rng.random((10, len(sectors))) < 0.5)]:
        shut = [each for each, is_shut in zip(sectors, chosen, strict=True) if is_shut]
        links = [network.links[inlet] for each in shut for inlet in each.inlets]
        dry = (without_source(network, links) & ~unfed)[network.consumers]
        assert set(names[network.consumers[dry]]) == {node for each in shut for node in each.nodes}
        assert not set(links) & set(network.controlled_links.tolist())


@pytest.mark.long
def test_init_offers_zones_hydrants_and_valves_and_puts_them_in_force_if_asked(tmp_path):
    net3, offered, asked = example_network("Net3"), tmp_path / "a.toml", tmp_path / "b.toml"
    waterops("init", net3, "--out", offered)
    waterops("init", net3, "--out", asked, "--rotation", "--response")
    assert "# [rotation.zones.sector1]" in offered.read_text()
    assert load_site(offered).keys.rotation is None
    site = load_site(asked)
    assert len(site.keys.rotation.zones) >= 4
    assert min(len(site.keys.response.hydrants), len(site.keys.response.valves)) >= 10
    for valve in site.keys.response.valves:
        assert not without_source(site.network, [site.network.links[valve]]).any()
    assert "do not isolate" not in "".join(warnings(site))
