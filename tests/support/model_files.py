"""The small faulty network files, and a sound one like them in any units."""

from tests.support.basics import DATA

MODELS = DATA / "models"
LPS_PER_UNIT = {
    "CFS": 28.317, "GPM": 0.0630902, "MGD": 43.8126, "IMGD": 52.6168, "AFD": 14.2764,
    "LPS": 1, "LPM": 1 / 60, "MLD": 11.5741, "CMH": 1 / 3.6, "CMD": 1 / 86.4,
}  # fmt: skip


def town(*changes, units="LPS", power_kw=None):
    """Pump P1 fills tank T, and the valve V feeds consumer E. `changes` are pairs of old and new text."""
    q, is_us = 1 / LPS_PER_UNIT[units], list(LPS_PER_UNIT).index(units) < 5
    m, mm, pressure, kw = (1 / 0.3048, 1 / 25.4, 0.4333 / 0.3048, 1 / 0.7457) if is_us else [1] * 4
    text = f"""[JUNCTIONS]
A {10 * m:g} 0
B {20 * m:g} {8 * q:g} day
C {25 * m:g} {10 * q:g} day
D {5 * m:g} 0
E {5 * m:g} {5 * q:g} day
[RESERVOIRS]
R {10 * m:g}
[TANKS]
T {60 * m:g} {3 * m:g} {0.5 * m:g} {6 * m:g} {16 * m:g} 0
[PIPES]
p1 A B {800 * m:g} {300 * mm:g} 120
p2 B C {600 * m:g} {250 * mm:g} 120
p3 C T {300 * m:g} {250 * mm:g} 120
p4 D E {500 * m:g} {150 * mm:g} 120
[PUMPS]
P1 R A {f"POWER {power_kw * kw:g}" if power_kw else "HEAD hc"}
[VALVES]
V B D {150 * mm:g} PRV {35 * pressure:g} 0
[CURVES]
hc {50 * q:g} {58 * m:g}
[PATTERNS]
day .5 .4 .4 .4 .5 .8 1.3 1.6 1.4 1.2 1.1 1.1
day 1.2 1.1 1 1 1.1 1.3 1.5 1.4 1.2 1 .8 .6
[CONTROLS]
LINK P1 OPEN IF NODE T BELOW {2 * m:g}
LINK P1 CLOSED IF NODE T ABOVE {5 * m:g}
[TIMES]
Duration 24:00
Hydraulic Timestep 0:15
Pattern Timestep 1:00
[OPTIONS]
Units {units}
Headloss H-W
[END]
"""
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text
