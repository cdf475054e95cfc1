"""Checking a model's constraints at the values of its variables."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData

#: The largest relative violation of a feasible point. Solvers promise about 1e-8.
FEASIBILITY_TOLERANCE = 1e-6


class Violation(NamedTuple):
    """The largest violation at a point."""

    #: Relative to the limit. It is infinite for a constraint that cannot be evaluated.
    size: float
    #: The name of the constraint or of the variable.
    name: str


def value_or_none(component: Any) -> float | None:
    """Return the value of an expression, or None if it cannot be evaluated at this point."""
    try:
        return component(exception=False)
    except (ArithmeticError, ValueError):  # Such as the error at a point that too few sites hear.
        return None


def worst_violation(
    constraints: Iterable[ConstraintData],
    variables: Iterable[VarData],
    ordered_sets: Iterable[SOSConstraintData],
) -> Violation:
    """Return the largest violation of a constraint, a bound, an integrality or an SOS."""
    sizes = [(_constraint_violation(constraint), constraint) for constraint in constraints]
    sizes += [(_variable_violation(variable), variable) for variable in variables]
    sizes += [(_sos_violation(ordered_set), ordered_set) for ordered_set in ordered_sets]
    if not sizes:
        return Violation(0.0, "")
    size, component = max(sizes, key=lambda pair: pair[0])
    return Violation(size, component.name)


def _relative_excess(
    value: float | None, lower: float | None, upper: float | None, scale_at_zero: float = 1.0
) -> float:
    """Return how far `value` is outside its limits, relative to the limit that it passes."""
    if value is None or isinstance(value, complex) or math.isnan(value):
        return math.inf
    excess = 0.0
    if lower is not None:
        excess = max(excess, (lower - value) / _scale_of(lower, scale_at_zero))
    if upper is not None:
        excess = max(excess, (value - upper) / _scale_of(upper, scale_at_zero))
    return excess


def _scale_of(limit: float, scale_at_zero: float) -> float:
    if limit == 0:
        return scale_at_zero
    # The scale is |limit| above 1, and 1 from there down to 0.01. Below that it is 100 |limit|, so
    # that a limit which is small only because of its unit still holds to 1e-4 of itself.
    return max(abs(limit), min(100 * abs(limit), 1.0))


def _constraint_violation(constraint: ConstraintData) -> float:
    value = value_or_none(constraint)
    excess = _relative_excess(value, constraint.lb, constraint.ub)
    if not FEASIBILITY_TOLERANCE < excess < math.inf:
        return excess
    # Pyomo states a constraint whose two sides vary as their difference against 0. The violation is
    # then relative to the sides.
    sides = [side for side in constraint.expr.args if callable(side)]
    scale = max([1.0, *(abs(value_or_none(side) or 0.0) for side in sides)])
    return _relative_excess(value, constraint.lb, constraint.ub, scale)


def _variable_violation(variable: VarData) -> float:
    value = variable.value
    if value is None:  # Nothing uses it.
        return 0.0
    lower, upper = variable.bounds
    is_inside = (lower is None or lower <= value) and (upper is None or value <= upper)
    excess = 0.0 if is_inside else _relative_excess(value, lower, upper)
    if variable.fixed or variable.is_continuous():
        return excess
    return max(excess, abs(value - round(value)))


def _sos_violation(constraint: SOSConstraintData) -> float:
    """Return the largest member of a special ordered set that should be 0.

    Only `level` neighbours may be nonzero. They are chosen so that the violation is least.
    """
    by_weight = sorted(constraint.get_items(), key=lambda item: item[1])
    values = [variable.value for variable, _ in by_weight]
    if None in values:
        return math.inf
    sizes = [abs(value) for value in values]
    violations = []
    for first in range(len(sizes)):
        outside = sizes[:first] + sizes[first + constraint.level :]
        violations.append(max(outside, default=0.0))
    return min(violations, default=0.0)
