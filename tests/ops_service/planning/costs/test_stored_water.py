import pytest
from hypothesis import given
from hypothesis import strategies as st

from ops_service.planning.costs.stored_water import RunCosts, water_credit, worth_per_m3

amounts = st.floats(0, 1e7)
runs = st.builds(RunCosts, amounts, amounts, amounts, st.floats(-1e7, 1e7), amounts, amounts)


@given(runs, runs)
def test_no_saving_exceeds_the_bill(hill, run, baseline):
    saving = baseline.bill + water_credit(hill, run, baseline) - run.bill
    assert saving <= baseline.bill + 1e-6


@given(runs, runs)
def test_what_one_run_is_credited_the_other_is_charged(hill, one, other):
    assert water_credit(hill, one, other) == -water_credit(hill, other, one)


def test_water_is_worth_what_the_run_paid_for_it(hill):
    run, baseline = RunCosts(30, 200, 1000, 1000, 20), RunCosts(50, 180, 900, 900)
    assert water_credit(hill, run, baseline) == pytest.approx(100 * (30 + 20) / 1000)


def test_a_pump_that_wastes_power_does_not_make_water_dear(hill):
    wasteful = RunCosts(energy_cost=10_000, energy_kwh=100_000, pumped_m3=10, supplied_m3=10)
    assert worth_per_m3(hill, wasteful) == pytest.approx(0.1 * hill.lift_kwh_per_m3)
    assert hill.lift_kwh_per_m3 < 1
