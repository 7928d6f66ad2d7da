from dataclasses import replace

import numpy as np
import pytest

from ops_service.reports.plan_inp import model_as_inp
from ops_service.site.load import read_network
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.graph.topology import find_zones
from simulator_twin.network.inp import parse_network
from simulator_twin.network.model import Model
from tests.support import plain_epanet
from tests.support.basics import DATA, NET3
from tests.support.learning import changed

TEXT = (DATA / "sim_district.inp").read_text()
ODD = (
    TEXT.replace("10    0\n\n[PIPES]", "10    0  bowl\n\n[PIPES]")
    .replace("[CONTROLS]", "bowl 0 0\nbowl 3 200\nbowl 6 500\nuse 10 40\nuse 60 85\n[CONTROLS]")
    .replace("[STATUS]", "[ENERGY]\nPump lift Efficiency use\n[STATUS]")
    .replace("[OPTIONS]", "Start ClockTime 6 am\nPattern Start 3:00\n[OPTIONS]")
)


@pytest.mark.parametrize("version", plain_epanet.VERSIONS)
@pytest.mark.parametrize(("text", "shut"), [(TEXT, "street"), (ODD, "bypass"), (None, "116")])
def test_a_corrected_file_runs_in_plain_epanet_as_the_learned_model_does(text, shut, version):
    network = parse_network(text) if text else read_network(NET3)
    zones, pumps = find_zones(network), [pump.id for pump in network.pumps]
    model = changed(
        Model(network, zones=zones),
        {tank.id: 0.8 for tank in network.tanks},
        [shut],
        flow_factors=dict.fromkeys(pumps, 0.9),
        pump_wear={pumps[0]: 0.03},
        efficiency_factors={pumps[-1]: 0.85},
        demand_factors={network.node_ids[network.consumers[0]]: 1.3},
        demand_lag_s=7200,
        demand_shapes={"zone1": np.linspace(0.8, 1.2, 24).tolist()},
    )
    plain = plain_epanet.run(model_as_inp(model).data, version)
    ours, original = (
        Engine(each).run([], network.times.duration_s) for each in (model, Model(network))
    )
    hours_s = np.arange(25) * 3600
    levels = np.transpose([plain.level_at(tank.id, hours_s) for tank in network.tanks])
    assert levels == pytest.approx(ours.levels_at(hours_s), abs=0.02)
    assert plain.energy_kwh == pytest.approx(ours.energy_kwh, rel=0.005)
    assert not plain.flows_lps[shut].any()
    assert np.abs(levels - original.levels_at(hours_s)).max() > 0.3


def test_a_shape_follows_the_clock_and_a_lag_delays():
    network = parse_network(ODD)
    plain = Model(network, zones=find_zones(network))
    noon = replace(plain, demand_shapes={"zone1": [1.0] * 12 + [2.0] + [1.0] * 11})
    own, shaped, late = (
        np.array([Engine(each).zones.unscaled_lps(3600 * hour)[0] for hour in range(24)])
        for each in (plain, noon, replace(plain, demand_lag_s=7200))
    )
    assert np.flatnonzero(shaped != own).tolist() == [6]  # the file starts at 06:00
    assert late == pytest.approx(np.roll(own, 2))


@pytest.mark.parametrize(("formula", "roughness"), [("H-W", 120), ("D-W", 0.5), ("C-M", 0.012)])
def test_a_friction_factor_multiplies_the_loss_by_any_formula(formula, roughness):
    text = (
        "[JUNCTIONS]\nend 0 22\n[RESERVOIRS]\ntop 50\n"
        f"[PIPES]\nmain top end 2000 200 {roughness}\n[OPTIONS]\nUnits LPS\nHeadloss {formula}\n"
    )
    network = parse_network(text)
    plain, rough = (
        50 - Engine(Model(network, resistance_factors={"main": f})).run([], 0).field("heads")[0, 0]
        for f in (1, 1.8)
    )
    assert rough / plain == pytest.approx(1.8, rel=0.01)


def test_a_valves_learned_setting_is_written():
    network = parse_network(TEXT).with_settings_raised({"reducer": -4})
    plain = plain_epanet.run(model_as_inp(Model(network)).data, "2.2", nodes=["lower"])
    assert plain.pressures_m["lower"] == pytest.approx(31, abs=0.01)
