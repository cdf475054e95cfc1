"""Finding what a user has added to a model from `build_model`, or changed in it, and checking that it holds."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.errors import InputError
from cranpos.formulation.circles import add_first_circles, own_constraints
from cranpos.formulation.scaling import scaling_of

_DEFINITIONS = ("charnes_cooper", "centre_definition", "information_definition")
_USELESS_BOUND = 1e4  # A cover's squared bound, over what it is with every site sending.


def _definitions(model: Any) -> list[Any]:
    return [
        *map(model.component, _DEFINITIONS),
        *(c for block in model.circle.values() for c in own_constraints(block)),
    ]


def added_constraints(model: Any) -> list[Any]:
    own = set(map(id, (model.rate_limit, *_definitions(model))))
    components = (c for c in model.component_objects(pyo.Constraint, active=True) if id(c) not in own)
    return [constraint for component in components for constraint in component.values() if constraint.active]


def is_intact(model: Any) -> bool:
    """Whether t and the information still mean what the manual says."""
    parts = (*model.circle.values(), *(item for component in _definitions(model) for item in component.values()))
    return all(part.active for part in parts)


def active_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(
            f"the model has {len(objectives)} active objectives, and needs one. "
            "To use your own, call model.objective.deactivate()."
        )
    return objectives[0]


def has_own_objective(model: Any) -> bool:
    objective = active_objective(model)
    return objective is model.objective and objective.expr is model._objective and objective.is_minimizing()


def integer_variables(variables: Iterable[Any]) -> list[Any]:
    return [v for v in variables if not v.fixed and not v.is_continuous()]


def follow_capacities(model: Any) -> None:
    """Make the model's scenario the one with the capacities that it holds now."""
    scaling = scaling_of(model)
    capacity = scaling.problem.capacity.copy()
    for j, parameter in model.capacity.items():
        if not isinstance(parameter.value, int | float | np.number) or not 0 <= parameter.value < math.inf:
            raise InputError(f"model.capacity[{j}] is {parameter.value!r}, but must be 0 or more, in bit/s/Hz")
        capacity[j] = parameter.value
    if not np.array_equal(capacity, scaling.problem.capacity):
        model._scaling = replace(scaling, problem=scaling.problem.with_capacity(capacity))


def follow_cover(model: Any, silent: np.ndarray) -> None:
    """Hold the scenario's circles or, where those bound nothing without the `silent` sites, finer ones."""
    scaling = scaling_of(model)
    covered = problem = scaling.problem
    if silent[problem.active].any():
        fewer = problem.with_capacity(problem.capacity * ~silent)
        if problem.circle_bounds(fewer.best_curves).max() > _USELESS_BOUND * problem.best_bounds.max():
            covered = fewer
    if not np.array_equal(covered.capacity, scaling.covered.capacity):
        model._scaling = replace(scaling, covered=covered)
        model.circle.clear()
        model.circles.clear()
        add_first_circles(model)


def _excess(value: float | None, low: float | None, high: float | None) -> float:
    if value is None or value != value:
        return math.inf
    # A limit that is small only because of its unit must still hold, to 1e-4 of itself.
    misses = [(limit, sign * (value - limit)) for limit, sign in ((low, -1), (high, 1)) if limit is not None]
    return max([0.0, *(miss / max(abs(limit), min(100 * abs(limit), 1.0) or 1.0) for limit, miss in misses)])


def value_of(component: Any) -> float | None:
    try:
        return component(exception=False)
    except (ArithmeticError, ValueError):  # Such as the error at a point that too few sites hear.
        return None


def worst_violation(model: Any, constraints: list[Any]) -> tuple[float, str]:
    """The largest violation of `constraints`, of the linking equality or of a bound, and what is violated."""
    found = [(_excess(value_of(c), c.lb, c.ub), c) for c in [*constraints, *model.charnes_cooper.values()]]
    variables = [v for v in model.component_data_objects(pyo.Var, active=True) if v.value is not None]
    found += [(_excess(v.value, *v.bounds), v) for v in variables]
    found += [(abs(v.value - round(v.value)), v) for v in integer_variables(variables)]
    size, component = max(found, key=lambda pair: pair[0])
    return size, component.name
