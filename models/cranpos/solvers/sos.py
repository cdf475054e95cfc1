"""Checking special ordered sets, which have no expression to evaluate."""

from typing import Any

import pyomo.environ as pyo


def _violation(constraint: Any) -> float:
    """The largest member outside the best run of `level` neighbours."""
    members = [variable.value for variable, _ in sorted(constraint.get_items(), key=lambda item: item[1])]
    if None in members:
        return float("inf")
    sizes = [abs(value) for value in members]
    outside = (sizes[:first] + sizes[first + constraint.level :] for first in range(len(sizes)))
    return min((max(rest, default=0.0) for rest in outside), default=0.0)


def sos_violation(model: Any) -> tuple[float, str]:
    """The largest violation of an active SOSConstraint at the variables' values, and its name. (0, "") without one."""
    constraints = model.component_data_objects(pyo.SOSConstraint, active=True)
    return max(((_violation(each), each.name) for each in constraints), default=(0.0, ""))
