"""The paper's model against the formulas of the physics, and against a second implementation."""

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import InputError, build_model, solve
from support import paper, random_scenario, slow


@pytest.mark.parametrize("seed", range(4))
def test_the_models_algebra_equals_the_physics(seed):
    design = solve(random_scenario(seed), "white")
    model = build_model(design.scenario, start="white")
    information = [model.information[j].value * model.information_unit[j] for j in model.sites]
    rates = [pyo.value(rate) for rate in model.rate.values()]
    # The two differ a little, because the model holds n above 1e-8.
    assert information == pytest.approx(design.information, rel=1e-6)
    assert rates == pytest.approx(design.rates, rel=1e-6)
    for constraint in model.component_data_objects(pyo.Constraint):
        assert constraint.slack() > -1e-6, constraint.name


@pytest.mark.parametrize("signal_dbm_hz", [slow(-60), -30])
def test_capacities_can_be_changed_between_solves(signal_dbm_hz):
    model = build_model(paper(0.1, 8, signal__psd_dbm_hz=signal_dbm_hz))
    for capacity in (0.1, 2.0, 0.0):
        model.capacity[0] = capacity
        design = solve(model)
        same_links = paper([capacity] + [0.1] * 15, 8, signal__psd_dbm_hz=signal_dbm_hz)
        best = solve(same_links, "global")
        assert design.sites[0].capacity_bps_hz == capacity
        assert design.information == pytest.approx(best.information, rel=1e-4)

    model.capacity[0] = -1
    with pytest.raises(InputError, match=r"capacity\[0\] is -1"):
        solve(model)


@pytest.mark.slow
def test_the_cvxpy_baseline_agrees():
    import cvxpy_baseline  # CVXPY is slow to import.

    scenario = paper(1, 20)
    baseline_m = cvxpy_baseline.solve(scenario)[0]
    assert np.isclose(baseline_m, solve(scenario).cover_bound_m, rtol=1e-5)
