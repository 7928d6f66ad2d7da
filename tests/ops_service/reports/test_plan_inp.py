"""Each export is run in plain EPANET 2.2 and 2.3, against the product's own run of the plan."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from ops_service.reports.plan_inp import plan_as_inp
from ops_service.site.load import read_network, site_from_network
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.inp import parse_network
from simulator_twin.network.model import Action, Model, SupplyZone
from simulator_twin.network.toolkit import NetworkError, Project
from tests.support import plain_epanet
from tests.support.basics import NET3, shared, waterops
from tests.support.model_files import LPS_PER_UNIT, MODELS, town

DAY = 86_400


def timed(kind, target, *pairs):
    """Hours and values, in turn."""
    moves = zip(pairs[::2], pairs[1::2], strict=True)
    return [Action(round(3600 * hours), kind, target, value) for hours, value in moves]


def pumping(pump="P1"):
    return timed("pump_speed", pump, 0, 1, 2 + 5 / 60, 0, 7.5, 0.95, 13, 0, 18 + 1 / 3, 1)


def replayed(model, actions, versions=plain_epanet.VERSIONS, metres=0.005, nodes=(), links=()):
    """Returns the export, once its levels, energy, and these pressures and flows have agreed."""
    export, network = plan_as_inp(actions, DAY, model), model.network
    ours, hours = Engine(model).run(actions, DAY), np.arange(0, DAY + 1, 3600)
    for version in versions:
        run = plain_epanet.run(
            export.data, version, encoding=export.encoding, links=links, nodes=nodes
        )
        assert run.times_s[-1] == DAY
        for tank, levels in zip(network.tanks, ours.levels_at(hours).T, strict=True):
            assert run.level_at(tank.id, hours) == pytest.approx(levels, abs=metres), version
        assert run.energy_kwh == pytest.approx(ours.energy_kwh, rel=metres / 2), version
        rows = [ours.row_at(time_s) for time_s in hours]
        for node in nodes:
            pressures = np.interp(hours, run.times_s, run.pressures_m[node])
            assert pressures == pytest.approx(ours.pressures_m(network.nodes[node])[rows], abs=0.02)
        for link in links:
            flows = ours.field("flows")[rows, network.links[link]]
            assert run.flow_at(link, hours) == pytest.approx(flows, abs=0.05)
    return export


def model_of(*changes, units="LPS", power_kw=None, **more):
    return Model(parse_network(town(*changes, units=units, power_kw=power_kw)), **more)


@pytest.mark.parametrize(
    "name",
    ["power_si", "rule_filltime", "spaces", "accent31", "old_pump_format", "curves_us", "psv"],
)
def test_the_awkward_files_replay(name):
    network = read_network(MODELS / f"{name}.inp")
    assert replayed(Model(network), pumping(network.pumps[0].id)).notes == []


@pytest.mark.parametrize("units", LPS_PER_UNIT)
def test_a_worn_constant_power_replays_in_the_files_units_and_reads_back(units):
    model = model_of(units=units, power_kw=30, pump_wear={"P1": 0.1})
    actions = [*pumping(), *timed("valve_setting", "V", 0, 30, 6, 42)]
    text = replayed(model, actions, nodes=["E"]).data.decode()
    assert f"Units {units}\n" in text
    again = Engine(Model(parse_network(text))).run([], DAY)
    assert again.energy_kwh == pytest.approx(Engine(model).run(actions, DAY).energy_kwh, rel=1e-3)


@pytest.mark.parametrize(
    ("units", "option"), [("GPM", ""), ("CMH", "Pressure kPa"), ("GPM", "Specific Gravity 1.1")]
)
@pytest.mark.parametrize("demand_model", ["fixed", "wagner"])
def test_the_sites_changes_to_the_model_are_written(units, option, demand_model):
    model = model_of(
        *("[END]", f"Demand Model PDA\nRequired Pressure 500\n{option}\n[END]"),
        units=units,
        step_s=300,
        demand_model=demand_model,
        required_pressure_m=45,
        resistance_factors={"p1": 2},
        pump_wear={"P1": 0.05},
        demand_factors={"C": 0.8},
        leak_lps_per_km=0.02 * ("kPa" not in option),
    )
    replayed(model, [*pumping(), *timed("valve_setting", "V", 0, 30)], links=["p4"])


@pytest.mark.parametrize(
    ("encoding", "newline"), [("cp1252", "\r\n"), ("cp1251", "\n"), ("utf-8", "\r\n")]
)
def test_all_that_the_plan_leaves_alone_stays_byte_for_byte(tmp_path, encoding, newline):
    word = "насос" if encoding == "cp1251" else "dépôt"
    text = f"[TITLE]\n{word}\n\n" + town(
        *("P1", word, "A 10 0", f" A\t10.00\t0 ; {word}", "[CONTROLS]", "[controls]"),
        *("[END]", f"Unbalanced Continue 10\n[END]\nNotes on {word}"),
    )
    (tmp_path / "a.inp").write_text(text, encoding, newline=newline)
    export = replayed(Model(read_network(tmp_path / "a.inp", encoding)), pumping(word))
    lines = export.data.splitlines(keepends=True)
    kept = [line for line in lines if b"AT TIME" not in line and b";The plan" not in line]
    assert b"".join(kept).replace(b";LINK", b"LINK") == (tmp_path / "a.inp").read_bytes()
    assert all(line.endswith(newline.encode()) for line in lines)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
@pytest.mark.parametrize("pump", ["é", "é" * 31])
def test_a_file_that_epanet_cannot_read_is_exported_so_that_it_can(
    tmp_path, encoding, newline, pump
):
    (tmp_path / "a.inp").write_text(town("P1", pump), encoding, newline=newline)
    export = replayed(Model(read_network(tmp_path / "a.inp")), pumping(pump), links=[pump])
    assert (b"\r\n" in export.data) == (newline == "\r\n")


def test_an_id_that_cannot_be_kept_is_renamed_with_a_note():
    export = replayed(model_of("P1", "ж" * 20, "day", '"a day"'), pumping("ж" * 20))
    assert export.notes == [
        f"EPANET cannot read the id {'ж' * 20}, so it is {'ж' * 15} here",
        "EPANET cannot read the id a day, so it is a_day here",
    ]


def test_ids_with_spaces_replay_in_every_section():
    text = town("[TIMES]", "[RULES]\nRULE r\nIF TANK T LEVEL > 4\nTHEN PUMP P1 STATUS IS CLOSED\nAND VALVE V SETTING IS 20\n[TIMES]")  # fmt: skip
    for old in ("P1", "T", "V", "E"):
        text = re.sub(rf"\b{old}\b", f'"the old {old} on the hill"', text)
    model = Model(parse_network(text), leak_lps_per_km=0.02)
    replayed(model, pumping("the old P1 on the hill"), nodes=["the old E on the hill"])


RULES = """[RULES]
RULE shared
IF TANK T LEVEL > 3.4
THEN PUMP P1 STATUS IS CLOSED ; the first action goes
AND PUMP P2 STATUS IS CLOSED
else pump P1 status is open
and pump P2 status is open
PRIORITY 2
RULE only_else_stays
IF SYSTEM CLOCKTIME < 6 AM
THEN PUMP P1 STATUS IS CLOSED
ELSE VALVE V SETTING IS 25
RULE goes
IF SYSTEM TIME > 1
THEN PIPE inlet STATUS IS CLOSED
PRIORITY 3
[TIMES]"""
STATION = (
    *("P1 R A HEAD hc", "P1 R A PATTERN day HEAD hc\nP2 R A HEAD small\nP3 R A HEAD small PATTERN on\nP4 R A HEAD small"),
    *("hc 50 58", "hc 50 58\nsmall 4 58", "[CONTROLS]", "on 1 0 0\n[CONTROLS]\nLINK P4 CLOSED AT TIME 5"),
    *("p4 D E", "inlet B T 900 100 120\np4 D E", "[TIMES]", RULES),
)  # fmt: skip


def test_links_with_actions_lose_their_rules_and_the_others_keep_theirs():
    actions = [*pumping(), *timed("link_status", "inlet", 0, 0, 3, 1, 15, 0)]
    links = ["P1", "P2", "P3", "P4", "inlet"]
    replayed(model_of(*STATION), actions, nodes=["E"], links=links)


def test_a_link_follows_its_own_rules_until_its_first_action():
    actions = [
        *pumping(),
        *timed("pump_speed", "P3", 7, 1, 8, 0),
        *timed("link_status", "inlet", 9, 1),
    ]
    replayed(model_of(*STATION), actions, links=["P3", "inlet"])


@pytest.mark.parametrize("valve", ["FCV 3", "TCV 50", "PSV 40", "PBV 1"])
@pytest.mark.parametrize("units", ["GPM", "CMH"])
def test_a_transfer_valve_is_set_shut_and_opened(valve, units):
    kind, setting = valve.split()
    model = model_of("[CURVES]", f"W A C 100 {kind} 1 2\n[CURVES]", units=units)
    settings = timed("valve_setting", "W", 0, float(setting), 9, 1.2 * float(setting))
    actions = [*pumping(), *settings, *timed("link_status", "W", 4, 0, 8, 1)]
    replayed(model, actions, links=["W"])


@pytest.mark.parametrize("units", ["GPM", "LPS"])
def test_a_throttled_pipe_replays(units):
    model = model_of("[VALVES]\nV B D", "[PIPES]\nV B D 9 99 99 ;", units=units)
    actions = [*pumping(), *timed("throttle", "p3", 0, 30, 8, 200, 12, 0)]
    replayed(model, actions, nodes=["C"])


@pytest.mark.parametrize("start", ["0:00", "7:00", "2:30"])
def test_rotations_and_hydrants_become_patterns(start):
    model = model_of(
        *("[TIMES]", f"[DEMANDS]\nC 40 day\nC 30\n[TIMES]\nPattern Start {start}"),
        *("[END]", "Demand Multiplier 0.9\n[END]"),
        units="GPM",
        supply_zones={"low": SupplyZone(("E",), ("p4",)), "top": SupplyZone(("C",))},
        hydrants=["A", "B", "C", "E"],
    )
    actions = [*pumping(), *timed("supply", "low", 3, 0, 9, 1), *timed("supply", "top", 0, 0, 5, 1)]
    for hydrant in model.hydrants:
        actions += timed("hydrant_flow", hydrant, 8.25, 6, 10.5, 2, 12, 0)
    replayed(model, actions, links=["p2", "V"])


def test_a_bypass_moves_with_its_pump(net3):
    actions = timed("pump_speed", "335", 0, 0, 2, 1, 9, 0, 20, 1)
    replayed(Model(net3, bypasses={"335": "330"}), actions, links=["330"])


def test_what_2_3_forgives_is_put_right_for_2_2():
    changes = ("[JUNCTIONS]", "My town\n[JUNCTIONS]", "A 10 0", "A", "D E 500 150 120", "D E 500")
    replayed(model_of(*changes), pumping(), nodes=["A", "E"])


def test_a_file_saved_by_epanet_2_3_opens_in_2_2(tmp_path):
    p = Project(NET3.read_text())
    p.use_file_units()
    p.setcontrolenabled(2, 0)
    p.saveinpfile(str(tmp_path / "a.inp"))
    assert b"DISABLED" in (tmp_path / "a.inp").read_bytes()
    assert replayed(Model(read_network(tmp_path / "a.inp")), []).notes == []


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("[LEAKAGE]\np1 1 0.1", "[LEAKAGE] (line 36"),
        ("Pressure kPa\n[EMITTERS]\nB 0.1", "pressures in kPa (line 35"),
        ("Pressure bar", "that unit of pressure (line 35"),
        ("[VALVES]\nW A C 50 PCV 40 1", "a PCV (line 36"),
    ],
)
def test_what_only_epanet_2_3_can_run_gets_a_note(rows, said):
    (note,) = replayed(model_of("[END]", rows), pumping(), ["2.3"]).notes
    assert note.startswith("it needs EPANET 2.3")
    assert said in note


@pytest.mark.parametrize("units", ["LPS", "GPM"])
def test_a_pump_with_a_power_and_a_curve_replays(units):
    replayed(model_of("HEAD hc", "POWER 9 HEAD hc", units=units, pump_wear={"P1": 0.1}), pumping())


def test_a_constant_power_without_flow_gets_a_note():
    actions = [*pumping(), *timed("link_status", "p1", 0, 1, 1, 0, 2, 1)]
    (note,) = plan_as_inp(actions, DAY, model_of(power_kw=28)).notes
    assert "constant-power pump P1 runs without flow" in note


def test_what_epanet_cannot_model_is_refused():
    model = model_of(supply_zones={"top": SupplyZone(("C",))}, household_hours=6)
    with pytest.raises(NetworkError, match="household_storage_hours"):
        plan_as_inp(timed("supply", "top", 0, 0), DAY, model)
    with pytest.raises(NetworkError, match="no fujiwara demand"):
        plan_as_inp(pumping(), DAY, replace(model, demand_model="fujiwara"))


SITES = {
    "pumps": "",
    "pressure": '[pressure]\nvalves = ["V", "p2"]\nmode = "hourly"',
    "rotation": "[rotation]\navailable_share = 0.8",
    "all": '[pressure]\nvalves = ["V"]',
    "response": '[response]\nhydrants = ["D", "C"]\nvalves = ["p4"]\n[incident]\nsource = "B"\nrate_g_per_s = 5\nstart_minute = 0\nend_minute = 120\nrespond_minute = 45',
}


@pytest.mark.long
@pytest.mark.parametrize("planner", SITES)
def test_each_planner_exports_its_plan(tmp_path, planner):
    (tmp_path / "a.inp").write_text(town("P1", "dépôt", units="GPM"), "cp1252")
    (tmp_path / "site.toml").write_text(f'network = "a.inp"\n{SITES[planner]}')
    options = ("--evaluations", 30, "--export-inp", "plan.inp")
    plan = json.loads(waterops("plan", planner, "site.toml", *options, cwd=tmp_path).stdout)
    assert plan["actions"]
    for version in plain_epanet.VERSIONS:
        run = plain_epanet.run(tmp_path / "plan.inp", version, encoding="cp1252")
        assert run.level_at("T", plan["times_s"]) == pytest.approx(plan["levels_m"]["T"], abs=0.01)
        assert run.energy_kwh == pytest.approx(plan["energy_kwh"], rel=0.005)
        assert list(run.power_kw) == ["dépôt"]


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["cydbp", "dtown", *(f"ky{k}" for k in (1, 3, 5, 7, 9, 11, 13, 15, 17))]
)
def test_real_networks_replay(name):
    model = site_from_network(shared(f"networks/utilities/{name}.inp")).model
    network, own = model.network, Engine(model).run([], DAY, "positions")
    hours, speeds = range(0, DAY, 3600), own.positions(network.pump_links)
    actions = [
        Action(at_s, "pump_speed", pump.id, float(speeds[own.row_at(at_s), k]))
        for at_s in hours
        for k, pump in enumerate(network.pumps)
        if k % 3 != 2
    ]
    export = plan_as_inp(actions, DAY, model)
    if export.notes:  # the two versions differ on the network itself
        assert "runs without flow" in export.notes[0]
        assert plain_epanet.run(export.data, "2.2", links=()).times_s[-1] == DAY
    assert not export.notes or name in ("ky5", "ky9", "ky11", "ky13")
    replayed(model, actions, ["2.3"] if export.notes else plain_epanet.VERSIONS, metres=0.05)
