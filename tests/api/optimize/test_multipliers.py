"""The multipliers in a `dual` suffix are those of the model that the user sees."""

import math

import pyomo.environ as pyo
import pytest

from cranpos import build_model, solve
from support import ring, room


def asking_for_duals(scenario):
    """Return the scenario's model with a `dual` suffix."""
    model = build_model(scenario)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def duals_of(model, name):
    """Return the multipliers of an indexed constraint, as a list."""
    return [model.dual[constraint] for constraint in model.component(name).values()]


@pytest.mark.parametrize(
    ("scenario", "name"),
    [
        (ring(4, signal__psd_dbm_hz=-80, grid__bins=4), "rate_limit"),
        (room(grid__bins=4), "energy_definition"),
    ],
    ids=["line of sight", "multipath"],
)
def test_presolve_leaves_the_multipliers_of_the_models_own_constraints(scenario, name):
    presolved = asking_for_duals(scenario)
    as_written = asking_for_duals(scenario)
    solve(presolved)
    solve(as_written, presolve=False)
    expected = duals_of(as_written, name)
    largest = max(abs(dual) for dual in expected)
    assert largest > 1e-4
    assert duals_of(presolved, name) == pytest.approx(expected, abs=0.02 * largest)


def test_a_constraint_that_silences_a_site_has_no_finite_multiplier():
    model = asking_for_duals(ring(6, grid__bins=4))
    model.off = pyo.Constraint(expr=model.rate[1] <= 0)
    solve(model)
    assert math.isnan(model.dual[model.off])
