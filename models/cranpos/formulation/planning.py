"""The planning model: a linear program of tangents, whose optimum no real plan can beat.

A site's best information is concave in its capacity, and precision, 1 / error^2, is concave in the
information. So each tangent of either is a ceiling. All three are counted in units near their values.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from cranpos.design.network import Limit


class InformationCut(NamedTuple):
    """information[site] <= intercept + slope * capacity[site]"""

    site: int
    intercept: float
    slope: float


class PrecisionCut(NamedTuple):
    """precision <= intercept + sum(slope * information)"""

    intercept: float
    slope: np.ndarray  # (sites,)


def build(ceiling: np.ndarray, most_information: np.ndarray, groups: Sequence[Limit], spend: np.ndarray) -> Any:
    """The model without cuts. It maximizes precision within `budget`, or else minimizes what is spent."""
    model = pyo.ConcreteModel("cranpos plan")
    model.sites = pyo.Set(initialize=range(len(ceiling)))
    model.capacity = pyo.Var(model.sites, bounds=lambda _, j: (0, float(ceiling[j])), initialize=0.0, doc="C")
    model.information = pyo.Var(model.sites, bounds=lambda _, j: (0, float(most_information[j])), initialize=0.0)
    model.precision = pyo.Var(bounds=(0, None), initialize=0.0, doc="1 / worst error^2")
    model.spent = pyo.Var(bounds=(0, None), initialize=0.0, doc="its upper bound is the budget")

    @model.Constraint(range(len(groups)))
    def group_limit(model: Any, group: int) -> Any:
        return _weighted(groups[group].weight, model.capacity) <= groups[group].most

    model.spending = pyo.Constraint(expr=_weighted(spend, model.capacity) <= model.spent)
    model.information_cuts = pyo.ConstraintList()
    model.precision_cuts = pyo.ConstraintList()
    # One objective with a switch, since replacing an objective makes HiGHS print to standard output.
    model.thrifty = pyo.Param(initialize=0, mutable=True, doc="1 under a target, 0 under a budget")
    model.objective = pyo.Objective(expr=model.thrifty * model.spent - (1 - model.thrifty) * model.precision)
    return model


def _weighted(weight: np.ndarray, variable: Any) -> Any:
    used = np.flatnonzero(weight)
    terms = zip(weight[used].tolist(), map(variable.__getitem__, used.tolist()), strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms])


def ask(model: Any, budget: float | None, precision: float | None) -> None:
    """Pose one of the two questions: the best precision for a budget, or the least spending for a precision."""
    model.spent.setub(budget)
    model.precision.setlb(precision or 0)
    model.thrifty.value = int(precision is not None)


def add_cut(model: Any, cut: InformationCut | PrecisionCut) -> Any:
    if isinstance(cut, InformationCut):
        excess = model.information[cut.site] - cut.slope * model.capacity[cut.site]
        return model.information_cuts.add(excess <= cut.intercept)
    return model.precision_cuts.add(_weighted(-cut.slope, model.information) + model.precision <= cut.intercept)
