"""What a user has added to a model from `build_model`."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from cranpos.errors import InputError

_OWN_CONSTRAINTS = ("charnes_cooper", "rate_limit", "moment_definition", "information_definition")
_SITE_VARIABLES = ("m", "n", "information", "moment")


def added_constraints(model: Any) -> list[Any]:
    own = {id(model.component(name)) for name in _OWN_CONSTRAINTS}
    for block in model.circle.values():
        own |= {id(block.component(name)) for name in ("count_limit", "total_definition", "q_definition", "epigraph")}
    components = (c for c in model.component_objects(pyo.Constraint, active=True) if id(c) not in own)
    return [constraint for component in components for constraint in component.values() if constraint.active]


def active_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(
            f"the model has {len(objectives)} active objectives, and needs one. "
            "To use your own, call model.objective.deactivate()."
        )
    return objectives[0]


def has_own_objective(model: Any) -> bool:
    return active_objective(model) is model.objective and model.objective.expr is model._objective


def integer_variables(variables: Iterable[Any]) -> list[Any]:
    return [v for v in variables if not v.fixed and not v.is_continuous()]


def splits_by_site(model: Any, constraints: list[Any]) -> bool:
    """Whether no added constraint ties two sites together, so that each site can be made best on its own."""
    owners = {id(model.component(name)) for name in _SITE_VARIABLES}

    def site_of(variable: Any) -> int | None:
        index = variable.index()
        return (index[0] if isinstance(index, tuple) else index) if id(variable.parent_component()) in owners else None

    sites = ({site_of(variable) for variable in identify_variables(c.body, include_fixed=False)} for c in constraints)
    return all(len(found) <= 1 and None not in found for found in sites)


def _excess(value: float | None, low: float | None, high: float | None) -> float:
    if value is None or value != value:
        return float("inf")
    # A limit that is small only because of its unit must still hold, to 1e-4 of itself.
    misses = [(limit, sign * (value - limit)) for limit, sign in ((low, -1), (high, 1)) if limit is not None]
    return max([0.0, *(miss / max(abs(limit), min(100 * abs(limit), 1.0) or 1.0) for limit, miss in misses)])


def worst_violation(model: Any, constraints: list[Any]) -> tuple[float, str]:
    """The largest violation of `constraints`, of the linking equality or of a bound, and what is violated."""
    found = [
        (_excess(constraint(exception=False), constraint.lb, constraint.ub), constraint)
        for constraint in [*constraints, *model.charnes_cooper.values()]
    ]
    variables = [v for v in model.component_data_objects(pyo.Var) if v.value is not None]
    found += [(_excess(v.value, *v.bounds), v) for v in variables]
    found += [(abs(v.value - round(v.value)), v) for v in integer_variables(variables)]
    size, component = max(found, key=lambda pair: pair[0])
    return size, component.name
