"""Measuring how far a solution is from meeting a special ordered set."""

import pyomo.environ as pyo
import pytest

from cranpos.optimize.feasibility import worst_violation


@pytest.mark.parametrize(
    ("kind", "values", "violation"),
    [
        (1, (0.5, 0.4), 0.4),
        (1, (1, 0), 0),
        (2, (0, 3, 2), 0),
        (2, (3, 0, 2), 2),
        (2, (1, 2, -3), 1),
    ],
)
def test_a_special_ordered_set_allows_one_member_or_two_neighbours(kind, values, violation):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(values)), initialize=dict(enumerate(values)))
    model.ordered = pyo.SOSConstraint(var=model.x, sos=kind)
    sets = model.component_data_objects(pyo.SOSConstraint, active=True)
    assert worst_violation([], [], sets) == (violation, "ordered")
