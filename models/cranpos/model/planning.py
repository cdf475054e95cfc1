"""The planning model: a mixed-integer linear program of tangents, whose optimum no real plan can beat.

A site's information is concave in its capacity, and precision, 1 / error^2, is concave in the information. So each
tangent of either is an upper bound. All three are counted in units near their values.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression


class Row(NamedTuple):
    """sum(value * variable) <= most. `column` counts through `variables`."""

    column: np.ndarray
    value: np.ndarray
    most: float


def variables(model: Any) -> list[Any]:
    """In the order of a row's columns."""
    return [
        *model.connected.values(),
        *model.capacity.values(),
        *model.information.values(),
        model.precision,
        model.spent,
    ]


def build(ceiling: np.ndarray, most_information: np.ndarray, limits: Sequence[Row]) -> Any:
    """The model without cuts. It maximizes precision within a budget, or else minimizes what is spent.

    `ceiling`, `(sites,)`, and `most_information`, `(bases,)`, are upper bounds in the model's units.
    """
    model = pyo.ConcreteModel("cranpos plan")
    model.sites = pyo.Set(initialize=range(len(ceiling)))
    model.bases = pyo.Set(initialize=range(len(most_information)))
    model.connected = pyo.Var(
        model.sites, bounds=(0, 1), initialize=0.0, doc="binary, once sites are chosen"
    )
    model.capacity = pyo.Var(
        model.sites, bounds=lambda _, j: (0, float(ceiling[j])), initialize=0.0, doc="C"
    )
    model.information = pyo.Var(
        model.bases, bounds=lambda _, b: (0, float(most_information[b])), initialize=0.0
    )
    model.precision = pyo.Var(bounds=(0, None), initialize=0.0, doc="1 / worst error^2")
    model.spent = pyo.Var(bounds=(0, None), initialize=0.0, doc="its upper bound is the budget")
    model._variables = variables(model)

    model.limits = pyo.ConstraintList(
        doc="spending, groups, and each link's least and most capacity"
    )
    for row in limits:
        add_row(model, model.limits, row)
    model.information_cuts = pyo.ConstraintList()
    model.precision_cuts = pyo.ConstraintList()
    # One objective with a switch, since replacing an objective makes HiGHS print to standard output.
    model.has_target = pyo.Param(
        initialize=0, mutable=True, doc="1 under a target, 0 under a budget"
    )
    model.objective = pyo.Objective(
        expr=model.has_target * model.spent - (1 - model.has_target) * model.precision
    )
    return model


def add_row(model: Any, rows: Any, row: Row) -> Any:
    """Append `row` to the ConstraintList `rows`, and return its constraint."""
    terms = zip(
        row.value.tolist(), map(model._variables.__getitem__, row.column.tolist()), strict=True
    )
    return rows.add(LinearExpression([MonomialTermExpression(term) for term in terms]) <= row.most)


def ask(model: Any, budget: float | None, precision: float | None) -> None:
    """Pose one of the two questions: the best precision for a budget, or the least spending for a precision."""
    model.spent.setub(budget)
    model.precision.setlb(precision or 0)
    model.has_target.value = int(precision is not None)


def allow(model: Any, least: np.ndarray, most: np.ndarray, binary: bool) -> None:
    """Hold `connected` between `least` and `most`, each `(sites,)`, and make it binary or continuous."""
    for variable, low, high in zip(
        model.connected.values(), least.tolist(), most.tolist(), strict=True
    ):
        variable.domain, variable.bounds = (
            pyo.Binary if binary else pyo.Reals,
            (float(low), float(high)),
        )
