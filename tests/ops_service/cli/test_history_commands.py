"""`replay`, `calibrate` and `assess`."""

import csv
import json
import tomllib
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from ops_service import site_from_network
from ops_service.rehearsal.meter import Meter
from ops_service.rehearsal.rerun import wired_site
from ops_service.site.load import load_site
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.plant.simulated_plant import PlantMismatch, SimulatedPlant
from tests.support.basics import DATA, MONDAY, NIGHT_IS_CHEAP, hill_site, waterops

TAGS = """[tags]
level = { measure = "level", element = "hill" }
running = { measure = "status", element = "lift" }
lifted = { measure = "flow", element = "lift", unit = "m3/h" }
sent = { measure = "flow", element = "main" }
outlet = { measure = "pressure", element = "outlet" }
village = { measure = "pressure", element = "village" }
farm = { measure = "pressure", element = "farm" }
"""


def record(folder, truth, hours, burst_hour=None):
    """Writes the history of a plant that differs from the model by `truth`."""
    site = load_site(hill_site(folder, TAGS + truth))
    plant = SimulatedPlant(site.model, MONDAY, site.zone, PlantMismatch(1, 0.04, 0))
    rows = [["time", *site.tags]]
    for step in range(hours * 12):
        plant.advance(MONDAY + timedelta(minutes=5 * step))
        plant.extra_demand[:] = 0.5 * (burst_hour is not None and step >= 12 * burst_hour)
        rows.append(
            [
                plant.now.isoformat(),
                *(f"{site.tags[n].to_field(v):.3f}" for n, v in plant.read(site.sensors).items()),
            ]
        )
    (folder / "history.csv").write_text("\n".join(map(",".join, rows)))
    return hill_site(folder, TAGS), folder / "history.csv"


@pytest.mark.long
def test_replay_reports_errors_and_a_burst(tmp_path):
    found = json.loads(
        waterops("replay", *record(tmp_path, "", 96, burst_hour=81), "--json").stdout
    )
    assert found["level_error_1h_m"] < found["persistence_error_1h_m"] / 5
    assert found["suspects"] == []
    (burst,) = found["bursts"]
    assert (burst["zone"], burst["since"]) == ("zone1", "2026-03-05T09:00:00+00:00")
    assert burst["size_lps"] == pytest.approx(9, rel=0.3)
    assert (burst["cleared"], burst["is_mistaken"]) == (None, False)


@pytest.mark.long
def test_replay_says_when_a_burst_alarm_was_a_failing_pump(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(
        f'network = "{(DATA / "sim_district.inp").as_posix()}"\n{TAGS.split("lifted")[0]}'
    )
    site = load_site(path)
    plant, rows = SimulatedPlant(site.model, MONDAY, site.zone, PlantMismatch(1, 0.04, 0)), []
    for step in range(96 * 4):
        plant.advance(MONDAY + timedelta(minutes=15 * step))
        if step == 54 * 4:
            worn, (level_m,) = replace(site.model, flow_factors={"lift": 0.7}), plant.levels_m()
            plant = SimulatedPlant(worn, plant.now, site.zone, PlantMismatch(1, 0.04, 0))
            plant.set_level("hill", level_m)
        read = plant.read(site.sensors)
        rows.append(f"{plant.now.isoformat()},{read['level']:.3f},{read['running']:.0f}")
    (history := tmp_path / "history.csv").write_text("\n".join(["time,level,running", *rows]))
    said = waterops("replay", path, history).stdout
    (line,) = [line for line in said.splitlines() if line.startswith("Burst alarm")]
    assert "; cleared at 2026-03-0" in line and "a pump that delivers less explains it" in line


@pytest.mark.long
def test_lost_efficiency_is_priced_in_the_hours_that_the_pump_ran(tmp_path):
    power = 'power = { measure = "power", element = "lift" }\n'
    site, history = record(tmp_path, f"{power}[pumps.each.lift]\nefficiency_factor = 0.8", 72)
    rows = list(csv.DictReader(history.read_text().splitlines()))
    idle = {hour for hour in range(24) if not any(
        float(row["power"]) > 1 for row in rows if int(row["time"][11:13]) == hour
    )}  # fmt: skip
    prices = [5.0 if hour in idle else 0.1 for hour in range(24)]
    site = hill_site(tmp_path, f"tariff.hourly = {prices}\n{TAGS}{power}")
    (found,) = json.loads(waterops("replay", site, history, "--json").stdout)["findings"]
    wasted_kw = 0.2 * np.mean([float(row["power"]) for row in rows])
    assert idle and found["cost_per_year"] == pytest.approx(0.1 * wasted_kw * 8766, rel=0.15)
    assert f"{found['cost_per_year']:,.0f} a year" in waterops("calibrate", site, history).stdout


@pytest.mark.long
def test_calibrate_finds_friction_and_wear(tmp_path):
    truth = '[friction.old]\npipes = ["lane"]\nfactor = 1.8\n[pumps.each.lift]\nwear = 0.06'
    site, history = record(tmp_path, truth, 60)
    said = waterops("calibrate", site, history, "--out", tmp_path / "fit.toml").stdout
    fitted = tomllib.loads((tmp_path / "fit.toml").read_text())
    assert fitted["friction"]["up_to_125mm"]["factor"] == pytest.approx(1.8, rel=0.15)
    assert fitted["pumps"]["each"]["lift"]["wear"] == pytest.approx(0.06, abs=0.015)
    before, after = np.array(
        next(line.split()[-2:] for line in said.splitlines() if line.startswith("pressure")), float
    )
    assert after < before / 2
    site.write_text(site.read_text() + (tmp_path / "fit.toml").read_text())
    assert load_site(site).model.pump_wear


@pytest.mark.long
def test_calibrate_gives_true_intervals_and_a_file_that_needs_no_more_correcting(tmp_path):
    truth = '[friction.old]\npipes = ["lane"]\nfactor = 1.8\n[tanks.hill]\narea_factor = 0.8'
    site, history = record(tmp_path, truth, 60)
    said = waterops("calibrate", site, history, "--export-inp", tmp_path / "learned.inp").stdout
    for name, factor in (("friction of up_to_125mm", 1.8), ("area of tank hill", 0.8)):
        low, _, high = next(row for row in said.splitlines() if name in row).split()[-3:]
        assert float(low) < factor < float(high)
    assert "The model is wrong: tank hill" in said
    site.write_text(f'network = "learned.inp"\n{TAGS}')
    assert "is wrong" not in waterops("calibrate", site, history).stdout
    refused = waterops(
        "calibrate", site, history, "--export-inp", tmp_path / "learned.inp", status=2
    )
    assert "that is an input" in refused.stderr


@pytest.mark.long
def test_replay_lists_each_time_that_a_sensor_was_left_out(tmp_path):
    site, history = record(tmp_path, "", 30)
    rows = [line.split(",") for line in history.read_text().splitlines()]
    for row in (*rows[5 * 12 : 8 * 12], *rows[20 * 12 : 23 * 12]):
        row[-2] = str(float(row[-2]) + 12)
    history.write_text("\n".join(map(",".join, rows)))
    found = json.loads(waterops("replay", site, history, "--json", "--no-learn").stdout)["suspects"]
    assert [(each["tag"], each["at"][11:13]) for each in found] == [
        ("village", "05"),
        ("village", "20"),
    ]
    assert all(each["until"] > each["at"] and each["is_blamed"] for each in found)


@pytest.mark.long
def test_assess_compares_the_service_with_what_really_ran(tmp_path):
    site, history = record(tmp_path, "[pumps.each.lift]\nflow_factor = 0.85", 72)
    site.write_text(
        f'name = "<b>Hill"\nplanning.evaluations = 150\ntariff.hourly = {NIGHT_IS_CHEAP}\n{site.read_text()}'
    )
    out = tmp_path / "report.html"
    options = ("--out", out, "--days", 2, "--json")
    found = json.loads(waterops("assess", site, history, *options).stdout)
    truth = load_site(
        hill_site(
            tmp_path,
            f"tariff.hourly = {NIGHT_IS_CHEAP}\n{TAGS}[pumps.each.lift]\nflow_factor = 0.85",
        )
    )
    plant = SimulatedPlant(truth.model, MONDAY, truth.zone, PlantMismatch(1, 0.04, 0))
    plant.advance(datetime.fromisoformat(found["start"]))
    meter = Meter(truth, plant)
    meter.add(plant.advance(datetime.fromisoformat(found["end"])))
    assert found["recorded_cost"] == pytest.approx(meter.energy_cost, rel=0.05)
    assert 0.2 < found["saving"] / found["recorded_cost"] < 0.85
    assert (found["controlled_share"], found["limit_violation_minutes"]) == (1, 0)
    assert [each["kind"] for each in found["findings"]] == ["pump_delivery"]
    assert out.read_text().count("<img ") == 4 and "<b>" not in out.read_text()


@pytest.mark.long
def test_a_week_is_assessed_in_two_halves(tmp_path):
    site, history = record(tmp_path, "", 170)
    edited(history, lambda row: row, every=3)
    site.write_text(
        f"planning.evaluations = 15\ntariff.hourly = {NIGHT_IS_CHEAP}\n{site.read_text()}"
    )
    options = ("--out", tmp_path / "report.html", "--days", 6, "--json")
    found = json.loads(waterops("assess", site, history, *options).stdout)
    assert found["plans"] >= 144 and found["own_rules_violation_minutes"] == 0
    assert 0.2 < found["saving"] / found["recorded_cost"] < 0.85
    assert (found["controlled_share"], found["limit_violation_minutes"]) == (1, 0)


def test_the_rerun_sees_the_valves_that_the_record_saw():
    site = site_from_network(DATA / "two_tanks.inp")
    sensors = [Sensor("a", "status", "transfer"), Sensor("b", "status", "lift")]
    tags = wired_site(site, site.model, sensors, None).keys.tags.values()
    assert [tag.element for tag in tags if tag.measure == "status"] == ["transfer"]


@pytest.mark.long
def test_assess_refuses_a_record_that_is_too_short(tmp_path):
    site, history = record(tmp_path, "", 12)
    refused = waterops("assess", site, history, "--out", tmp_path / "report.html", status=2)
    assert "needs 24 hours" in refused.stderr and not (tmp_path / "report.html").exists()


def edited(history, change, every=1):
    header, *rows = (line.split(",") for line in history.read_text().splitlines())
    rows = [change(dict(zip(header, row, strict=True))) for row in rows[::every]]
    history.write_text("\n".join(map(",".join, [header, *(row.values() for row in rows)])))


@pytest.mark.long
def test_a_column_in_the_wrong_unit_is_named(tmp_path):
    site, history = record(tmp_path, "", 8)
    edited(history, lambda row: row | {"level": str(3.28 * float(row["level"]))})
    assert (
        "most readings of level are rejected (out of range)"
        in waterops("replay", site, history).stderr
    )
    site.write_text(site.read_text().replace('"status"', '"speed", unit = "%"'))
    assert "a pump that never runs" in waterops("replay", site, history, status=2).stderr


@pytest.mark.long
def test_an_hourly_record_in_a_half_hour_zone_reads_like_any_other(tmp_path):
    site, history = record(tmp_path, "", 48)
    edited(history, lambda row: row | {"time": row["time"][:16]}, every=12)
    plain = json.loads(waterops("replay", site, history, "--json").stdout)
    site.write_text(f'timezone = "Asia/Kolkata"\n{site.read_text()}')
    found = json.loads(waterops("replay", site, history, "--json").stdout)
    assert found["findings"] == plain["findings"] == []
    assert found["level_error_1h_m"] == pytest.approx(plain["level_error_1h_m"], abs=0.01)


@pytest.mark.long
def test_the_written_keys_give_the_pump_its_learned_flow(tmp_path):
    site, history = record(tmp_path, "[pumps.each.lift]\nflow_factor = 0.93", 48)
    waterops("calibrate", site, history, "--out", tmp_path / "fit.toml")
    site.write_text(site.read_text() + (tmp_path / "fit.toml").read_text())
    found = json.loads(waterops("replay", site, history, "--json", "--no-learn").stdout)
    assert abs(found["sensors"]["lifted"]["bias"]) < 0.2
