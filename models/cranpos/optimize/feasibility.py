"""Checking a model's constraints at the values of its variables."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

FEASIBLE = 1e-6  # Relative. Solvers promise about 1e-8.


def value_of(component: Any) -> float | None:
    try:
        return component(exception=False)
    except (ArithmeticError, ValueError):  # Such as the error at a point that too few sites hear.
        return None


def _excess(value: float | None, low: float | None, high: float | None, size: float = 1.0) -> float:
    if value is None or isinstance(value, complex) or value != value:
        return math.inf
    # A limit that is small only because of its unit must still hold, to 1e-4 of itself.
    misses = [
        (limit, sign * (value - limit))
        for limit, sign in ((low, -1), (high, 1))
        if limit is not None
    ]
    return max(
        [
            0.0,
            *(miss / max(abs(limit), min(100 * abs(limit), 1.0) or size) for limit, miss in misses),
        ]
    )


def _constraint_violation(constraint: Any) -> float:
    excess = _excess(value_of(constraint), constraint.lb, constraint.ub)
    if FEASIBLE < excess < math.inf:  # Where both sides vary, the violation is relative to them.
        size = max(
            abs(value_of(side) or 0.0) if callable(side) else 0.0 for side in constraint.expr.args
        )
        return _excess(value_of(constraint), constraint.lb, constraint.ub, max(size, 1.0))
    return excess


def _variable_violation(variable: Any) -> float:
    value, (low, high) = variable.value, variable.bounds
    if value is None:  # Nothing uses it.
        return 0.0
    inside = (low is None or low <= value) and (high is None or value <= high)
    fraction = 0.0 if variable.fixed or variable.is_continuous() else abs(value - round(value))
    return max(0.0 if inside else _excess(value, low, high), fraction)


def _sos_violation(constraint: Any) -> float:
    """The largest member of a special ordered set outside the best run of `level` neighbours."""
    members = [
        variable.value for variable, _ in sorted(constraint.get_items(), key=lambda item: item[1])
    ]
    if None in members:
        return math.inf
    sizes = [abs(value) for value in members]
    outside = (sizes[:first] + sizes[first + constraint.level :] for first in range(len(sizes)))
    return min((max(rest, default=0.0) for rest in outside), default=0.0)


def worst_violation(
    constraints: Iterable[Any], variables: Iterable[Any], sos: Iterable[Any]
) -> tuple[float, str]:
    """The largest relative violation of any of these, and the name of what is violated."""
    parts, sizes = list[Any](), list[float]()
    for group, measure in (
        (constraints, _constraint_violation),
        (variables, _variable_violation),
        (sos, _sos_violation),
    ):
        parts += (members := list(group))
        sizes += map(measure, members)
    return (max(sizes), parts[np.argmax(sizes)].name) if sizes else (0.0, "")
