import re

import pytest

from connectors.files.text import FileError
from ops_service.site.load import read_network
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.inp import parse_network
from simulator_twin.network.inp_text import InpText
from simulator_twin.network.model import Action, Model
from simulator_twin.network.toolkit import NetworkError
from tests.support import plain_epanet
from tests.support.basics import NET3
from tests.support.model_files import LPS_PER_UNIT, MODELS, town


def first_state(network, **changes):
    trace = Engine(Model(network, **changes)).run([], 0)
    return trace.power_kw[0, 0], trace.pump_flows_lps[0, 0]


def test_a_power_in_kilowatts_is_read_as_epanet_2_2_reads_it():
    network = read_network(MODELS / "power_si.inp")
    assert first_state(network) == pytest.approx((37.3, 49.4), abs=0.05)


@pytest.mark.parametrize("units", LPS_PER_UNIT)
def test_a_constant_power_is_the_same_in_any_units_and_after_edits(units):
    network = parse_network(town(units=units, power_kw=28))
    assert first_state(network) == pytest.approx((37.33, 49.43), abs=0.02)
    assert first_state(network, pump_wear={"P1": 0.25})[0] == pytest.approx(28, abs=0.02)
    engine = Engine(Model(network))
    for _ in range(2):
        slower = engine.run([Action(0, "pump_speed", "P1", 0.9)], 900)
        assert slower.power_kw[0, 0] == pytest.approx(37.33 * 0.9**3, abs=0.02)


@pytest.mark.parametrize("numbers", ["58 50", "28", "75 58 50 30 80", "75 58 50 30 80 95"])
@pytest.mark.parametrize("units", ["LPS", "MLD", "CFS"])
def test_old_pump_rows_run_as_in_epanet_2_2(numbers, units):
    text = town("HEAD hc", f"{numbers} ;old", units=units)
    theirs = plain_epanet.run(text.replace("24:00", "0").encode(), "2.2")
    assert first_state(parse_network(text))[1] == pytest.approx(
        theirs.flows_lps["P1"][0], rel=1e-3, abs=1e-3
    )


def test_the_old_pump_format_is_read():
    assert first_state(read_network(MODELS / "old_pump_format.inp"))[1] == pytest.approx(
        50.1, abs=0.01
    )


@pytest.mark.parametrize("numbers", ["58 50 3", "-1", "58 0", "50 58 50 30 80"])
def test_old_pump_rows_that_make_no_curve_are_told_the_forms(numbers):
    with pytest.raises(NetworkError, match=r"^line 17: the numbers of pump P1 .* give a power"):
        parse_network(town("HEAD hc", numbers))


def test_an_accented_id_of_31_characters_is_read():
    network = read_network(MODELS / "accent31.inp")
    assert [pump.id for pump in network.pumps] == ["Bombeo_Estación_Añón_Depósito_1"]
    assert network.ruled_links == (network.links[network.pumps[0].id],)


@pytest.mark.parametrize(
    ("encoding", "letter"), [("cp1252", "é"), ("cp1251", "ж"), ("iso8859-7", "λ"), ("utf-8", "é")]
)
def test_long_ids_of_every_kind_are_read_in_any_code_page(tmp_path, encoding, letter):
    text = town()
    for k, old in enumerate(("T", "P1", "p3", "B", "hc", "day")):
        text = re.sub(rf"\b{old}\b", f"{letter * 30}{k}", text)
    (tmp_path / "a.inp").write_text(text, encoding)
    network = read_network(tmp_path / "a.inp", encoding)
    assert (network.tanks[0].id, network.pumps[0].id) == (f"{letter * 30}0", f"{letter * 30}1")
    assert first_state(network) == first_state(parse_network(town()))


def test_an_error_quotes_the_files_own_ids_and_lines():
    name = "é" * 31
    text = town("HEAD hc", "58 50", "p2 B C 600", f"{name} B C far")
    with pytest.raises(NetworkError, match=f"line 13: illegal numeric value far .*: {name} B C"):
        parse_network(text)


def test_a_longer_id_is_told_the_limit_and_its_lines():
    said = "line 17: .* has 38 characters, and EPANET's limit is 31; shorten it here and on lines 26, 27$"
    with pytest.raises(FileError, match=said):
        read_network(MODELS / "toolong.inp")


def test_quoted_ids_are_read_wherever_they_stand():
    text = town()
    for old, new in {
        "P1": "Pump 1",
        "T": "Top of hill",
        "hc": "a b",
        "day": "c d",
        "B": "B",
    }.items():
        text = re.sub(rf"\b{old}\b", f'"{new}"', text)
    network = parse_network(text)
    assert (network.tanks[0].id, network.pumps[0].id) == ("Top of hill", "Pump 1")
    assert first_state(network) == first_state(parse_network(town()))


@pytest.mark.parametrize(
    ("changes", "pump"),
    [(("Units LPS", "Units\xa0LPS", "P1 R A", "P1\xa0R\xa0A"), "P1"), (("P1", "P\xa01"), "P\xa01")],
)
def test_no_break_spaces_part_words_unless_they_are_in_ids(changes, pump):
    network = parse_network(town(*changes))
    assert network.pumps[0].id == pump
    assert first_state(network) == first_state(parse_network(town()))


def test_a_very_long_comment_is_only_a_comment():
    network = parse_network(town("A 10 0", "A 10 0 ;" + "é and so on " * 200))
    assert network.node_ids == parse_network(town()).node_ids


@pytest.mark.parametrize("ending", ["", "\n", "[END]", "[end]\r\nnotes"])
def test_text_that_is_not_edited_comes_back_whole(ending):
    text = NET3.read_text().replace("[END]", "").replace(";\n", ";\r\n") + ending
    assert str(InpText(text)) == text
