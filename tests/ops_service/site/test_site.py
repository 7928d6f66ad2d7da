import re
from typing import get_args

import pytest
from pydantic import BaseModel

from ops_service.site.errors import SiteError
from ops_service.site.load import load_site, read_network
from ops_service.site.proposal.site_file import propose_site
from ops_service.site.review.commissioning import warnings
from ops_service.site.schema.site_file import SiteKeys
from tests.support.basics import HILL, NET3, ROOT, hill_site, shared

PLC = '[connectors.plc]\nurl = "opc.tcp://127.0.0.1:4840"\n'


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("[pumps]\nmax_start = 3", r"line 3: pumps.max_start: unknown key; did you mean 'max_starts'"),
        ("max_starts = 3", r"line 2: max_starts: unknown key; it belongs under \[pumps\]"),
        ("[pumps.each.lift]\nown_rule = true", r"line 3: .*did you mean 'own_rules'"),
        ("[pumps]\nstep_minutes = 7", "line 3: pumps.step_minutes: a day must hold"),
        ("[pumps]\nspeed_range = [1, 0.8]", "lower value first"),
        ("[limits]\nmin_pressure_m = nan", "finite"),
        ("[tariff]\nhourly = [1, 2]", "give 24 prices"),
        ('[tariff]\nfile = "gone.csv"', "line 3: tariff.file: .*gone.csv: No such file"),
        ('timezone = "Europe/Roma"', "did you mean 'Europe/Rome'"),
        ("[tanks.Hill]\nmin_level_m = 1", "no tank 'Hill'; did you mean 'hill'"),
        ("[tanks.hill]\nmax_level_m = 9", "the tank holds 0.50 to 6.00 m"),
        ('[tags.a]\nmeasure = "level"\nelement = "hill"\nunit = "bar"', "line 5: tags.a.unit: this level cannot be in 'bar'"),
        (PLC + '[tags.a]\nmeasure = "level"\nelement = "hill"\nconnector = "plc"\naddress = "Level"', "write a node id as"),
        ('[dispatch]\nwritable = ["a"]', "'a' is no setpoint or heartbeat tag"),
        ('[connectors.b]\nurl = "mqtt://me:secret@127.0.0.1"', "keep the login out"),
        ("[pumps\n", "not valid TOML: .*line 2"),
    ],
)  # fmt: skip
def test_mistakes_are_named(tmp_path, more, said):
    with pytest.raises(SiteError, match=said):
        load_site(hill_site(tmp_path, more))


def test_tags_convert_units_and_scaling(tmp_path):
    more = """[tags]
    a = { measure = "level", element = "hill", unit = "%", scale = 0.1 }
    b = { measure = "pressure", element = "farm", unit = "BAR", scale = 0.625, offset = -2.5 }
    c = { measure = "flow", element = "main", unit = "m³/h" }"""
    tags = load_site(hill_site(tmp_path, more)).tags
    assert [
        tags[name].from_field(raw) for name, raw in (("a", 500), ("b", 12), ("c", 36))
    ] == pytest.approx([3, 50.986, 10], abs=1e-3)
    assert tags["b"].to_field(tags["b"].from_field(7)) == pytest.approx(7)


def proposed(path, folder):
    (folder / "site.toml").write_text(
        propose_site(read_network(path), path.as_posix()), encoding="utf-8"
    )
    return load_site(folder / "site.toml")


def test_the_proposed_site_is_ready_to_dispatch(tmp_path):
    site = proposed(NET3, tmp_path)
    assert site.keys.pumps.bypasses == {"335": "330"}
    assert site.keys.dispatch.mode == "advisory"
    assert list(warnings(site)) == []


@pytest.mark.long
def test_a_site_is_proposed_for_any_network(tmp_path):
    for path in shared("networks").rglob("*.inp"):
        site = proposed(path, tmp_path)
        assert not any(map(site.wiring.why_not_writable, site.wiring.devices)), path


def test_odd_ids_stay_text_in_a_proposed_site(tmp_path):
    (tmp_path / "odd.inp").write_text(
        HILL.read_text().replace("lift", "p#1\\é").replace("farm", "f'a=]"), encoding="utf-8"
    )
    assert proposed(tmp_path / "odd.inp", tmp_path).tag_for("speed", "p#1\\é")


def test_every_benchmark_case_is_a_valid_site():
    assert len([load_site(path) for path in shared("cases").glob("*.toml")]) >= 16


def test_check_warns_of_a_missing_bypass_and_price(tmp_path):
    (tmp_path / "site.toml").write_text(f'network = "{NET3.as_posix()}"')
    said = "\n".join(warnings(load_site(tmp_path / "site.toml")))
    assert '"335" = "330"' in said
    assert "no price" in said


def test_the_reference_lists_every_key():
    def keys(model):
        for name, field in model.model_fields.items():
            yield name
            for inner in (field.annotation, *get_args(field.annotation)):
                if isinstance(inner, type) and issubclass(inner, BaseModel):
                    yield from keys(inner)

    paths = sorted((ROOT / "docs" / "reference").glob("*.md"))
    page = "\n".join(path.read_text(encoding="utf-8") for path in paths)
    assert (
        set(keys(SiteKeys))
        - set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`|(?m:^[\w.]+ = )", page))))
        == set()
    )


def test_a_choice_may_be_in_any_case(tmp_path):
    site = load_site(hill_site(tmp_path, 'dispatch.mode = "Approve "'))
    assert site.keys.dispatch.mode == "approve"
