"""The do-not-drink area, on the east district of the small town."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ops_service.planning.response.notice_area import notice_area
from ops_service.rehearsal.demo_networks import town
from ops_service.rehearsal.site_file import write_site
from ops_service.reports.incidents.notice_geojson import notice_geojson
from ops_service.site.errors import SiteError
from ops_service.site.load import load_site, read_network
from simulator_twin.quality.sources import Observation
from tests.support.basics import MONDAY

TOWN = read_network(town().network)
EAST = [f"east{k}" for k in range(1, 7)]


def sample(node, hour, positive=False):
    at_s = 3600.0 * hour
    return Observation(
        TOWN.nodes[node], at_s, at_s, 0.01, at_s if positive else None, kind="sample"
    )


def area(*sightings, reach_m=500):
    """The contaminant has passed the district by hour 4, but for east6, where it stays."""
    contaminated = np.zeros((12, len(TOWN.node_ids), 4), dtype=bool)
    contaminated[1:4, [TOWN.nodes[name] for name in EAST]] = True
    contaminated[:, TOWN.nodes["east6"], 0] = True
    people = np.full(len(TOWN.consumers), 100.0)
    return notice_area(TOWN, contaminated, 3600, sightings, people, ["east3", "hospital"], reach_m)


def test_the_model_alone_clears_nobody():
    found = area()
    assert (list(found.consumers), found.people, found.priority) == (EAST, 600, ["east3"])


@pytest.mark.parametrize(
    ("sightings", "cleared"),
    [
        ([sample("east1", 6)], ["east1", "east2", "east4"]),
        ([sample("east1", 0)], []),
        ([sample("t3", 6)], []),
        ([sample("east5", 6)], ["east2", "east4", "east5"]),
        ([sample("east1", 6), sample("east2", 7, positive=True)], ["east1", "east4"]),
        ([sample("east1", 6), sample("east1", 7, positive=True)], []),
        ([sample("east1", 7), sample("east1", 6, positive=True)], ["east1", "east2", "east4"]),
        ([replace(sample("east1", 6), kind="sensor")], []),
    ],
)
def test_a_clean_sample_clears_those_near_it_whom_the_contaminant_has_passed(sightings, cleared):
    found = area(*sightings)
    assert found.cleared == cleared
    assert list(found.consumers) == [name for name in EAST if name not in cleared]


def test_a_positive_sample_is_in_the_area_whatever_the_model_says():
    assert area(sample("west2", 3, positive=True)).consumers["west2"] == 1


def test_with_a_coordinate_system_the_export_is_in_degrees(tmp_path):
    site = load_site(write_site(town(), tmp_path, {"coordinate_system": "EPSG:3857"}))
    incident = SimpleNamespace(id=1, drill=False, assessment=SimpleNamespace(at=MONDAY))
    point = notice_geojson(incident, area(), site)["features"][1]["geometry"]["coordinates"]
    assert point == pytest.approx(np.degrees(np.array([2250, 500]) / 6_378_137), rel=1e-4)


@pytest.mark.parametrize(
    ("system", "said"), [("EPSG:99", "is no coordinate system"), ("EPSG:4326", "lie outside")]
)
def test_a_coordinate_system_that_cannot_be_the_files_is_refused(tmp_path, system, said):
    with pytest.raises(SiteError, match=f"coordinate_system.*{said}"):
        load_site(write_site(town(), tmp_path, {"coordinate_system": system}))
