"""`leaks` and `shutdown`."""

import csv
import json
import tomllib
from datetime import UTC, datetime

import pytest

from tests.support.basics import DATA, waterops
from tests.support.leaky_town import GAUGES, METER, Story, between, day_of, record, town_text


def town(folder, story, sensors, keys=""):
    series = record(story, sensors)
    rows = [["time", *series]] + [
        [
            datetime.fromtimestamp(at_s, UTC).isoformat(),
            *(f"{v[k]:.2f}" for _, v in series.values()),
        ]
        for k, at_s in enumerate(series[sensors[0].name][0])
    ]
    (folder / "history.csv").write_text("\n".join(map(",".join, rows)))
    (folder / "town.inp").write_text(town_text())
    tags = (f'{s.name} = {{ measure = "{s.measure}", element = "{s.element}" }}' for s in sensors)
    (folder / "site.toml").write_text(f'network = "town.inp"\n{keys}\n[tags]\n' + "\n".join(tags))
    return folder / "site.toml", folder / "history.csv"


@pytest.mark.long
def test_leaks_writes_a_row_for_each_leak_and_a_report(tmp_path):
    keys = 'name = "<b>Town"\nleakage.cost_per_m3 = 0.5\ndistricts.centre = "n33"'
    files = town(tmp_path, Story(16, {"e42": between(8.3, 99, 3)}), [METER, *GAUGES], keys)
    out, report = tmp_path / "leaks.csv", tmp_path / "leaks.html"
    said = waterops("leaks", *files, "--out", out, "--report", report).stdout
    (row,) = csv.DictReader(out.read_text().splitlines())
    assert row["pipe"] in ("e42", "e41", "e43", "s32", "s33", "s42", "s43")
    assert (row["district"], row["kind"], row["ended_at"]) == ("centre", "sudden", "")
    assert 8.3 < day_of(datetime.fromisoformat(row["reported_at"])) < 10.1
    *_, loss_lps, _, cost = said.splitlines()[-1].replace(",", "").split()
    assert float(loss_lps) == pytest.approx(3, abs=0.6)
    assert float(cost) == pytest.approx(0.5 * 31_536 * float(loss_lps), rel=0.03)
    assert report.read_text().count("<img ") == 2 and "<b>" not in report.read_text()


@pytest.mark.long
def test_leaks_says_when_a_record_is_too_short_or_shows_nothing(tmp_path):
    out = tmp_path / "leaks.csv"
    done = waterops("leaks", *town(tmp_path, Story(1), [METER, *GAUGES]), "--out", out)
    assert "not yet given three days" in done.stderr and "no night is judged" in done.stderr
    assert out.read_text().startswith("reported_at,pipe,") and out.read_text().count("\n") == 1
    site, history = town(tmp_path, Story(1), [METER])
    site.write_text(site.read_text().replace('"lift"', '"e33"'))
    assert "finding leaks needs" in waterops("leaks", site, history, "--out", out, status=2).stderr


@pytest.mark.long
def test_init_names_the_districts_that_its_meters_enclose(tmp_path):
    waterops("init", DATA / "two_tanks.inp", "--out", tmp_path / "site.toml")
    assert tomllib.loads((tmp_path / "site.toml").read_text())["districts"] == {
        "district1": "upper"
    }


@pytest.mark.long
def test_shutdown_takes_a_valve_list_a_stuck_valve_and_a_time(tmp_path):
    site, valves = tmp_path / "site.toml", tmp_path / "valves.csv"
    site.write_text(f"network = '{DATA / 'sim_district.inp'}'\nshutdown.priority = ['farms']")
    valves.write_text(
        "name,link,node\nA,branch,farms\nB,ring,cross\nC,street,market\nD,street,south"
    )
    said = waterops("shutdown", site, "ring", "--valves", valves).stdout
    assert "shut 3 valves" in said and "PRIORITY consumers farms" in said
    options = ("--valves", valves, "--stuck", "D", "--from", "22:00", "--hours", 6, "--json")
    found = json.loads(waterops("shutdown", site, "ring", *options, "--evaluations", 40).stdout)
    assert [valve["name"] for valve in found["valves"]] == ["A", "B", "C"]
    assert (found["from_s"], found["hours"], found["plan"]["horizon_s"]) == (79_200, 6, 172_800)
    refused = waterops("shutdown", site, "ring", "--valves", valves, "--stuck", "E", status=2)
    assert "there is no isolation valve 'E'" in refused.stderr
    site.write_text(f"{site.read_text()}\nshutdown.valves_file = 'valves.csv'")
    assert "is an input" in waterops("shutdown", site, "ring", "--out", valves, status=2).stderr
    assert "did you mean 'ring'" in waterops("shutdown", site, "rink", status=2).stderr
