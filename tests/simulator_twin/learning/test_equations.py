from dataclasses import replace
from datetime import UTC

import numpy as np
import pytest

from simulator_twin.learning.equations import Guess, Problem, equations
from simulator_twin.learning.parameters import Parameters
from simulator_twin.learning.spans import Span
from simulator_twin.network.inp import parse_network
from tests.support.basics import DATA, MONDAY
from tests.support.learning import DISTRICT_GAUGES, gauges, model_of

TEXT = (DATA / "sim_district.inp").read_text()
VARIANTS = {
    "plain": TEXT,
    "a curve of straight lines": TEXT.replace(
        "curve  30  56", "curve 5 70\ncurve 20 62\ncurve 45 45\ncurve 60 20"
    ),
    "an efficiency curve": TEXT.replace(
        "[CONTROLS]", "use 10 40\nuse 60 85\n[ENERGY]\nPump lift Efficiency use\n[CONTROLS]"
    ),
    "constant power": TEXT.replace("HEAD curve", "POWER 15"),
    "leaks": TEXT.replace("[CONTROLS]", "[EMITTERS]\nnorth 0.4\nlower 0.3\n[CONTROLS]"),
    "a flow control valve": TEXT.replace("[CURVES]", "limiter cross farms 100 FCV 1 0\n[CURVES]"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_slopes_are_those_of_finite_differences(variant):
    model = replace(model_of("sim_district.inp"), network=parse_network(VARIANTS[variant]))
    sensors = gauges(f"{DISTRICT_GAUGES}, lower pressure, bypass flow")
    problem, count = Problem(Parameters(model, sensors, {}), UTC), len(sensors)
    start_s, level = MONDAY.timestamp() + 7 * 3600, np.array([3.0])
    span = Span(
        start_s, start_s + 1800, {"lift": 0.95}, level, level, 0 * level, np.zeros(1, bool),
        np.zeros(count), np.zeros(count),
    )  # fmt: skip

    def at(values):
        return equations(problem, [span], Guess(values, np.zeros((1, len(model.zones)))))

    none = np.zeros(len(problem.parameters))
    slopes = at(none).slopes
    for k, name in enumerate(problem.parameters.names):
        step = 0.01 * np.eye(len(none))[k]
        differences = (at(-step).residuals - at(step).residuals) / 0.02
        assert slopes[:, k] == pytest.approx(differences, rel=0.03, abs=0.02), name
