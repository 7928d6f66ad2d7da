import pytest

from ops_service.reports.display_units import in_units

SENTENCES = {
    "tank 1 is at 2.00 m; its low level is 1 m": "tank 1 is at 6.56 ft; its low level is 3.28 ft",
    "the pressure at 5 is 10 m; its limit is 20 m": "the pressure at 5 is 14.2 psi; its limit is 28.4 psi",
    "tank 2 is 1 m past its low level; consumer 7 is 1 m past its lowest allowed pressure": "tank 2 is 3.28 ft past its low level; consumer 7 is 1.4 psi past its lowest allowed pressure",
    "listen along 300 m of pipe": "listen along 984.25 ft of pipe",
    "Set valve 9 to 30 m": "Set valve 9 to 42.7 psi",
    "10 L/s, 1,000 m3, 2,000 m³/d and 5 kg": "159 gpm, 264.2 kgal, 528.3 kgal/d and 11.02 lb",
    "dig 5 m below the valve house": "dig 16.40 ft below the valve house",
    "a 254 mm main": "a 10.0 in main",
    "node J10 m is 5 min away at 0.2 mg/L and 2 m/s": "node J10 m is 5 min away at 0.2 mg/L and 2 m/s",
}  # fmt: skip


@pytest.mark.parametrize("text", SENTENCES)
def test_amounts_are_converted_by_what_their_clause_is_about(text):
    assert (in_units(text, "us"), in_units(text, "metric")) == (SENTENCES[text], text)
