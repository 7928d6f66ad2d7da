import json

import pytest

from connectors.files.text import FileError
from ops_service.site.load import load_site
from ops_service.site.problems.valve_list import site_valves
from tests.support.leaky_town import town_text

WANTED = [("V1", "e00", "n00"), ("V2", "s11", "n21")]


def listed(folder, content, encoding="utf-8", more=""):
    (folder / "town.inp").write_text(town_text() + more)
    (folder / "valves.txt").write_text(content, encoding=encoding)
    (folder / "site.toml").write_text('network = "town.inp"\nshutdown.valves_file = "valves.txt"')
    return [tuple(valve) for valve in site_valves(load_site(folder / "site.toml")).valves]


def points(*features):
    return json.dumps(
        {
            "type": "FeatureCollection",
            "features": [
                {"properties": given, "geometry": place and {"type": "Point", "coordinates": place}}
                for given, place in features
            ],
        }
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "content",
    [
        "name,link,node\nV1,e00,n00\nV2,s11,n21\n",
        ",link,node\nV1,e00,n00\nV2,s11,n21\nV2,s11,n21\n",
        "Valves of the town\n\nNode;Pipe ID;Valve;Maker\nn00;e00;V1;Ärla\n\nn21;s11;V2;\n",
        "id;x;y\nV1;10,5;2\nV2;199,0;-380\n",
        points(
            ({"id": "V1", "link": "e00", "node": "n00"}, None), ({"Name": "V2"}, [201, -390, 7])
        ),
        points(({"id": "V1", "pipe": "e00"}, [0, -30]), ({"id": "V2", "node": None}, [201, -390])),
    ],
)
def test_a_list_reads_alike_however_it_is_saved(tmp_path, content, encoding):
    assert listed(tmp_path, content, encoding) == WANTED


def test_a_point_is_snapped_to_a_pipe_along_its_bends(tmp_path):
    bend = "\n[VERTICES]\ne00 0 500\ne00 200 500\n"
    assert listed(tmp_path, "x,y\n190,480\n", more=bend) == [("e00@n01", "e00", "n01")]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("link,node\ne000,n00\n", "line 2: the network has no link 'e000'; did you mean 'e00'"),
        ("link,node\ne00,n33\n", "line 2: e00 runs from n00 to n01"),
        ("link,node\ne00,\n", "line 2: give the valve's link and node, or its coordinates"),
        ("id,link,node\nV,e00,n00\nV,e00,n01\n", "line 3: another valve is named 'V' too"),
        ("link,node\n", "it lists 0 valves"),
        ("a,b\n1,2\n", "no row is a heading"),
        (points(({}, [5e5, 4e6])), "feature 1: no pipe passes near"),
        ('{"features": 3}', "not a GeoJSON FeatureCollection"),
        ('{"features": [', "not valid JSON"),
    ],
)
def test_a_bad_list_is_refused_with_its_cause(tmp_path, content, said):
    with pytest.raises(FileError, match=r"valves\.txt") as refused:
        listed(tmp_path, content)
    assert said in str(refused.value)


def test_without_a_list_the_models_valves_serve_if_it_has_enough(tmp_path):
    def valves_with(count):
        valves = "".join(f"v{k} n0{k} n1{k + 1} 100 TCV 1\n" for k in range(count))
        (tmp_path / "town.inp").write_text(f"{town_text()}\n[VALVES]\n{valves}")
        (tmp_path / "site.toml").write_text('network = "town.inp"')
        return site_valves(load_site(tmp_path / "site.toml"))

    assert "one is assumed at each end" in valves_with(1).notice
    assert [valve.name for valve in valves_with(4).valves] == ["v0", "v1", "v2", "v3"]
    assert valves_with(4).notice is None
