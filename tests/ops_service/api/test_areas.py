import pytest

from ops_service import site_from_network
from ops_service.api.views.areas import find_areas
from ops_service.rehearsal.demo_networks import example_network, town
from ops_service.site.errors import SiteError
from tests.support.basics import HILL, NET3


@pytest.mark.parametrize("file", [HILL, NET3, town().network, example_network("Net2")])
def test_each_node_is_in_one_area_and_each_pump_in_one_station(file):
    site = site_from_network(file)
    found, network = find_areas(site), site.network
    pumps = sorted(pump.id for pump in network.pumps)
    assert sorted(node for area in found.areas for node in area.nodes) == sorted(network.node_ids)
    assert sorted(pump for each in found.stations for pump in each.pumps) == pumps
    assert sorted(link for c in found.connections if c.station for link in c.links) == pumps


def test_stations_join_sources_to_zones_and_take_the_site_files_names():
    found = find_areas(site_from_network(NET3, stations={"station1": {"pumps": ["335"]}}))
    names = [area.name for area in found.areas]
    assert {(names[c.start], c.station, *c.links, names[c.end]) for c in found.connections} == {
        ("River", "station1", "335", "zone1"),
        ("Lake", "station2", "10", "zone1"),
    }
    assert found.areas[0].tanks == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("tiles", "said"),
    [
        ("https://tiles.example.org/{z}/{x}/{y}.png", "needs coordinate_system"),
        ("https://tiles.example.org/{z}/{x}.png", "needs {z}, {x} and {y}"),
        ("https://{s}.example.org/{z}/{x}/{y}.png", "give an address such as"),
        ("https://example.org; script-src *;/{z}/{x}/{y}", "give an address such as"),
    ],
)
def test_a_background_that_cannot_work_is_refused(tiles, said):
    with pytest.raises(SiteError) as error:
        site_from_network(HILL, map={"tiles": tiles})
    assert said in str(error.value)
